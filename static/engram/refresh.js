// Brings parts of the page up to date. The server renders them, so users' text is escaped in one place.

export const parsed = (html) => new DOMParser().parseFromString(html, "text/html");

// What a part says and where it leads. Its HTML would differ every time, by the CSRF token.
export function contentOf(part) {
  const links = [...part.querySelectorAll("a")].map((link) => link.getAttribute("href"));
  return [part.textContent, ...links].join(" ");
}

export function copyProgress(from, to) {
  const bars = from.querySelectorAll("progress");
  to.querySelectorAll("progress").forEach((bar, index) => (bar.value = bars[index].value));
}

function isInUse(part) {
  const selection = getSelection();
  const hasSelection = !selection.isCollapsed && part.contains(selection.anchorNode);
  const hasTyping = [...part.querySelectorAll("textarea, input")].some((field) => field.value !== field.defaultValue && field.type !== "checkbox");
  const hasFocus = part.contains(document.activeElement);
  const isScrolledInto = part.getBoundingClientRect().top < 0 && part.getBoundingClientRect().bottom > innerHeight / 2;
  return hasSelection || hasTyping || hasFocus || isScrolledInto || Boolean(part.querySelector("details[open], input:checked"));
}

// Returns whether all of them are up to date. One that somebody is using is left alone.
export async function refresh(selector) {
  const address = location.href;
  let page;
  try {
    const reply = await fetch(address);
    if (reply.status >= 500 || reply.status === 429) return false;
    page = parsed(await reply.text());
  } catch {
    return false;
  }
  if (address !== location.href) return false;
  let isUpToDate = true;
  for (const part of document.querySelectorAll(selector)) {
    const fresh = page.getElementById(part.id);
    part.toggleAttribute("data-busy", Boolean(fresh?.hasAttribute("data-busy")));
    if (!fresh) continue;
    if (contentOf(part) === contentOf(fresh)) copyProgress(fresh, part);
    else if (isInUse(part)) isUpToDate = false;
    else part.replaceChildren(...fresh.childNodes);
  }
  return isUpToDate;
}
