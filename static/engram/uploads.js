// Adding files works without this script. It adds dropping, a row for each file, and the question about a taken name.
import { contentOf, copyProgress, parsed, refresh } from "./refresh.js";

const form = document.querySelector("#add-files");
const list = document.querySelector("#uploads ul");
const status = document.querySelector("#uploads [role=status]");
const caller = form.elements.as.value;
const AS_JSON = { Accept: "application/json" };
const MOST_WATCHED = 60;
const UNSENT = "[data-state=waiting], [data-state=sending], [data-state=asking]";
const NO_ANSWER = "The node did not answer. Check your connection.";

class Refusal extends Error {
  constructor(reply, httpStatus) {
    super(reply?.error ?? reply?.detail ?? `The node refused it, with error ${httpStatus}.`);
    this.reply = reply ?? {};
  }
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

async function ask(address, options) {
  const reply = await fetch(address, { headers: AS_JSON, ...options }).catch(() => {
    throw new Error(NO_ANSWER);
  });
  if (!reply.ok) throw new Refusal(await reply.json().catch(() => null), reply.status);
  return reply;
}

async function check(fields) {
  const reply = await ask(`${form.dataset.check}?${new URLSearchParams({ as: caller, ...fields })}`);
  return (await reply.json()).token;
}

function problemOf(error) {
  const problem = element("p", { className: "problem", role: "alert" }, error.message);
  // In another tab, so that this one keeps its files.
  if (error.reply?.code === "session_ended") problem.append(" ", element("a", { href: form.dataset.signIn, target: "_blank" }, "Sign in"));
  return problem;
}

// Sending

let queue = Promise.resolve();

// One file, from the moment that it is chosen until the node has it.
class Sending {
  constructor(file, fields) {
    this.file = file;
    this.fields = fields;
    this.row = list.appendChild(element("li"));
    this.row.sending = this;
  }

  show(state, label, buttons, ...below) {
    const hadFocus = this.row.contains(document.activeElement);
    const badge = element("span", { className: `badge ${{ unsent: "failed", asking: "pending" }[state] ?? ""}` }, label);
    const head = element("div", { className: "upload-head" }, element("span", { className: "name" }, this.file.name), badge, ...buttons);
    this.row.dataset.state = state;
    this.row.replaceChildren(head, ...below);
    if (hadFocus) keepFocus(this.row);
    summarise();
  }

  button(label, onclick, className = "link") {
    return element("button", { type: "button", className, ariaLabel: `${label}: ${this.file.name}`, onclick }, label);
  }

  drop = () => {
    this.request?.abort();
    remove(this.row);
    summarise();
  };

  enqueue(ifTaken = this.ifTaken) {
    this.ifTaken = ifTaken;
    this.show("waiting", "Waiting", [this.button("Cancel", this.drop)]);
    queue = queue.then(() => this.row.isConnected && this.send().catch((error) => this.fail(error)));
  }

  fail(error, canRetry = true) {
    if (error.reply?.code === "name_taken") return this.askAboutName(error);
    const buttons = [this.button("Dismiss", this.drop)];
    if (canRetry) buttons.unshift(this.button("Try again", tryAgain));
    this.canRetry = canRetry;
    this.show("unsent", "Not added", buttons, problemOf(error));
  }

  askAboutName(error) {
    const choices = element("div", { className: "row wraps" }, element("p", { role: "alert" }, error.message));
    if (error.reply.can_replace) choices.append(this.button("Replace", () => this.enqueue("replace"), "quiet"));
    choices.append(this.button("Keep both", () => this.enqueue("keep_both"), "quiet"));
    this.show("asking", "Name taken", [this.button("Cancel", this.drop)], choices);
  }

  async send() {
    const { file } = this;
    const bar = element("progress", { value: 0, ariaLabel: `Sending ${file.name}` });
    this.show("sending", "Sending", [this.button("Cancel", this.drop)], bar);
    const body = new FormData();
    for (const [name, value] of this.fields) body.set(name, value);
    body.set("csrfmiddlewaretoken", await check({ name: file.name, size: file.size, if_taken: this.ifTaken }));
    body.set("if_taken", this.ifTaken);
    body.set("file", file);
    const most = body.has("pin") ? await agreedPrice(file) : null;
    if (most === null) body.delete("pin");
    else body.set("max_winston", most);
    const reply = this.row.isConnected && (await this.post(body, bar));
    if (!reply) return;
    for (const twin of list.querySelectorAll(`[data-id="${reply.id}"]`)) remove(twin);
    dismissed.delete(reply.id);
    if (reply.was_there) alreadyHere.add(reply.id);
    Object.assign(this.row.dataset, { id: reply.id, busy: "" });
    this.show("queued", "Waiting to be read", []);
    followSoon(0);
  }

  post(body, bar) {
    return new Promise((resolve, reject) => {
      const request = (this.request = Object.assign(new XMLHttpRequest(), { responseType: "json" }));
      request.open("POST", form.action);
      request.setRequestHeader("Accept", AS_JSON.Accept);
      request.upload.onprogress = (event) => (bar.value = event.loaded / event.total);
      // Once the node has all of it, it is too late to cancel.
      request.upload.onload = () => this.show("sending", "Sending", [], bar);
      request.onabort = () => resolve(null);
      request.onerror = () => reject(new Error(NO_ANSWER));
      request.onload = () => (request.status === 202 ? resolve(request.response) : reject(new Refusal(request.response, request.status)));
      request.send(body);
    });
  }
}

// What stopped one file has mostly stopped the others too, so all of them are tried.
function tryAgain() {
  for (const row of list.querySelectorAll("[data-state=unsent]")) if (row.sending.canRetry) row.sending.enqueue();
}

async function agreedPrice(file) {
  const price = await (await ask(`/v1/pin-price?bytes=${file.size}`)).json();
  const question = `Pin ${file.name} to Arweave for about ${price.ar} AR? It becomes public and permanent.`;
  if (!confirm(`${question}\n\nCancel stores it here without pinning.`)) return null;
  return (BigInt(price.winston) * (100n + BigInt(form.dataset.priceMargin))) / 100n;
}

function add(files, folders = []) {
  if (!files.length) return;
  const fields = [...new FormData(form)].filter(([name]) => name !== "file");
  form.elements.file.value = form.elements.caption.value = form.elements.password.value = "";
  if (!list.querySelector(`${UNSENT}, [data-busy]`)) finished.clear();
  const limit = Number(form.dataset.maxBytes);
  for (const file of files) {
    const sending = new Sending(file, fields);
    if (folders.includes(file.name)) sending.fail(new Error("It is a folder. Open it, and drop its files."), false);
    else if (file.size > limit) sending.fail(new Error(`It is over the limit of ${+(limit / 2 ** 20).toFixed(1)} MB.`), false);
    else sending.enqueue("ask");
  }
  status.scrollIntoView({ block: "nearest" });
}

// Following what the node has

// The names of the files that were read while this page looked on, by id.
const finished = new Map();
const alreadyHere = new Set();
const dismissed = new Set();
let isListStale = false;
let isFollowing = false;
let timer;

function keepFocus(row) {
  row.tabIndex = -1;
  row.focus({ preventScroll: true });
}

function remove(row) {
  if (row.contains(document.activeElement)) form.elements.file.focus({ preventScroll: true });
  row.remove();
}

function say(text) {
  if (status.textContent !== text) status.textContent = text;
}

function summarise() {
  const count = (selector) => list.querySelectorAll(selector).length;
  const files = (names) => (names.length === 1 ? names[0] : `${names.length} files`);
  const namesOf = (wasThere) => [...finished].filter(([id]) => alreadyHere.has(id) === wasThere).map(([, name]) => name);
  const [added, repeated] = [namesOf(false), namesOf(true)];
  const unsent = count("[data-state=waiting], [data-state=sending]");
  const failed = count("[data-state=failed], [data-state=unsent]");
  const sentences = [
    added.length && `Added ${files(added)}.`,
    repeated.length && `Already here: ${files(repeated)}.`,
    failed && `${failed} could not be added.`,
    unsent && `${unsent} still to send: keep this page open.`,
  ];
  say(sentences.filter(Boolean).join(" "));
}

// Rows change one by one, so a password that is being typed in one is left alone.
function update(fresh) {
  const { id, state, notable } = fresh.dataset;
  const row = list.querySelector(`[data-id="${id}"]`);
  if (dismissed.has(id)) return;
  if (state === "done" && row && row.dataset.state !== "done") {
    finished.set(id, fresh.querySelector(".name").textContent);
    isListStale = true;
  }
  if (state === "done" && notable === undefined) return row && remove(row);
  // The reply to a file that is being sent may be later than its row.
  if (!row) return list.querySelector("[data-state=sending]") || list.append(fresh);
  if (row.dataset.state === state && contentOf(row) === contentOf(fresh)) return copyProgress(fresh, row);
  const hadFocus = row.contains(document.activeElement);
  row.replaceWith(fresh);
  if (hadFocus) keepFocus(fresh);
}

async function follow() {
  if (isFollowing) return followSoon(300);
  isFollowing = true;
  const rows = [...list.querySelectorAll("[data-id][data-busy]"), ...list.querySelectorAll("[data-id]:not([data-busy])")];
  const watched = rows.slice(0, MOST_WATCHED);
  const query = new URLSearchParams([["as", caller], ...watched.map((row) => ["watch", row.dataset.id])]);
  try {
    const page = parsed(await (await ask(`${form.dataset.rows}?${query}`)).text());
    for (const row of watched) if (!page.querySelector(`[data-id="${row.dataset.id}"]`)) remove(row);
    page.querySelectorAll("[data-id]").forEach(update);
    summarise();
    if (isListStale) isListStale = !(await refresh("#memories"));
    if (list.querySelector("[data-busy]:not([data-state=done])")) followSoon(1000);
    else if (isListStale || list.querySelector("[data-busy]")) followSoon(3000);
  } catch (error) {
    say(error.message);
    followSoon(5000);
  } finally {
    isFollowing = false;
  }
}

function followSoon(milliseconds) {
  clearTimeout(timer);
  timer = setTimeout(follow, milliseconds);
}

// Unlocking or removing one file must not take the page away from the others.
list.addEventListener("submit", async (event) => {
  event.preventDefault();
  const pressed = event.target;
  const row = pressed.closest("li");
  if (pressed.ariaBusy === "true") return;
  pressed.ariaBusy = "true";
  row.querySelector("[role=alert]")?.remove();
  try {
    const body = new FormData(pressed);
    body.set("csrfmiddlewaretoken", await check({}));
    await ask(pressed.action, { method: "POST", body });
    // A second wrong password gives the same row as the first, which must still be drawn anew.
    row.dataset.state = "queued";
    isListStale = true;
    followSoon(0);
  } catch (error) {
    pressed.ariaBusy = "false";
    row.append(problemOf(error));
  }
});

list.addEventListener("click", (event) => {
  if (!event.target.matches("[data-dismiss]")) return;
  const row = event.target.closest("li");
  dismissed.add(row.dataset.id);
  remove(row);
});

// Choosing, dropping and leaving

const overlay = document.querySelector("#drop-here");
for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    overlay.hidden = type === "drop" || (type === "dragleave" && !event.relatedTarget);
    if (type !== "drop") return;
    const entries = [...event.dataTransfer.items].map((item) => item.webkitGetAsEntry());
    add([...event.dataTransfer.files], entries.filter((entry) => entry?.isDirectory).map((entry) => entry.name));
  });
}

addEventListener("beforeunload", (event) => {
  if (list.querySelector(UNSENT)) event.preventDefault();
});

form.addEventListener("submit", (event) => {
  event.preventDefault();
  form.elements.file.click();
});
form.elements.file.addEventListener("change", () => add([...form.elements.file.files]));
form.querySelector(".check")?.removeAttribute("hidden");
// On a slow link, files can be chosen before this script has come.
add([...form.elements.file.files]);
if (list.querySelector("[data-busy]")) followSoon(1000);
