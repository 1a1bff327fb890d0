// A file's page and the list of files follow what is being read or pinned.
import { refresh } from "./refresh.js";

const isBusy = () => document.querySelector("[data-follows][data-busy]");

async function follow(wait) {
  const isUpToDate = !document.hidden && (await refresh("[data-follows]"));
  if (isBusy() || !isUpToDate) setTimeout(follow, wait, Math.min(wait * 1.2, 5000));
}

if (isBusy()) setTimeout(follow, 1000, 1000);

// A locked PDF has no pictures of its pages.
const hide = (picture) => picture.closest?.(".file-picture")?.setAttribute("hidden", "");
document.addEventListener("error", (event) => hide(event.target), true);
for (const picture of document.images) if (picture.complete && !picture.naturalWidth) hide(picture);
