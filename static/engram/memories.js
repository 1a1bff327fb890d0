// The Memories tab works without this script. It adds search as you type, and a count of what is selected.
const search = document.querySelector("#search");
const found = document.querySelector("#memories");
const note = document.querySelector("#note");
const announcer = document.querySelector("#announcer");
let latest = 0;
let timer;

function addressOfSearch() {
  const filled = new URLSearchParams([...new FormData(search)].filter(([, value]) => value));
  return filled.size ? `${search.action}?${filled}` : search.action;
}

// The server renders everything, so users' text is escaped in one place.
async function show(address) {
  const mine = ++latest;
  let page;
  try {
    const reply = await fetch(address);
    page = new DOMParser().parseFromString(await reply.text(), "text/html");
    if (reply.status === 429 || reply.status >= 500) throw new Error(reply.statusText);
  } catch {
    if (mine !== latest) return;
    const text = "The node did not answer. Trying again.";
    found.replaceChildren(Object.assign(document.createElement("p"), { className: "notice error", textContent: text }));
    return showIn(3000, address);
  }
  if (mine !== latest) return;
  const fresh = page.querySelector("#memories");
  // Such as the page that asks to sign in again.
  if (!fresh) return location.assign(address);
  history.replaceState(null, "", address);
  const selected = new FormData(found).getAll("item");
  found.replaceChildren(...fresh.childNodes);
  for (const box of boxes()) box.checked = selected.includes(box.value);
  countSelected();
  announcer.textContent = found.querySelector(".empty h2, .notice")?.textContent ?? `${found.querySelectorAll(".items > li").length} shown`;
}

function showIn(milliseconds, address = addressOfSearch()) {
  clearTimeout(timer);
  timer = setTimeout(() => show(address), milliseconds);
}

const boxes = () => [...found.querySelectorAll("[name=item]")];

function countSelected() {
  const bar = found.querySelector(".selection");
  if (!bar) return;
  bar.querySelector("output").textContent = `${boxes().filter((box) => box.checked).length} selected`;
  bar.querySelector("[data-select-all]").hidden = boxes().every((box) => box.checked);
}

search.addEventListener("input", (event) => showIn(event.target.matches("select") ? 0 : 250));
search.addEventListener("submit", (event) => {
  event.preventDefault();
  showIn(0);
});
found.addEventListener("change", countSelected);
found.addEventListener("click", (event) => {
  if (!event.target.matches("[data-select-all]")) return;
  for (const box of boxes()) box.checked = true;
  found.querySelector(".selection .danger").focus();
  countSelected();
});
// A locked PDF has no pictures of its pages.
found.addEventListener("error", (event) => event.target.closest?.(".sheet")?.setAttribute("hidden", ""), true);
note?.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) note.requestSubmit();
});
