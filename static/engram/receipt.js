// Checks a memory's receipt here, without the node's help: RFC 9162 inclusion, under a C2SP signed checkpoint.
const REMEMBERED_KEY = "engram-log-key";
const SHOWN_FIELDS = [
  "cid", "namespace", "key", "version", "writer", "source", "attested", "vector", "speaker", "thread", "restored_by",
  "approved_by",
];

const utf8 = (text) => new TextEncoder().encode(text);
const fromBase64 = (text) => Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
const sha256 = async (...parts) =>
  new Uint8Array(await crypto.subtle.digest("SHA-256", Uint8Array.from(parts.flatMap((part) => [...part]))));

function require(condition, otherwise) {
  if (!condition) throw new Error(otherwise);
}

async function openCheckpoint(checkpoint, vkey) {
  const [, origin, keyId, encodedKey] = vkey.match(/^([^+]+)\+([0-9a-f]{8})\+(.+)$/);
  const key = await crypto.subtle.importKey("raw", fromBase64(encodedKey).slice(1), "Ed25519", false, ["verify"]);
  const text = checkpoint.slice(0, checkpoint.lastIndexOf("\n\n") + 1);
  const signature = checkpoint
    .slice(text.length + 1)
    .split("\n")
    .filter((line) => line.startsWith(`— ${origin} `))
    .map((line) => fromBase64(line.split(" ")[2]))
    .find((bytes) => hex(bytes.slice(0, 4)) === keyId);
  const [named, size, root] = text.split("\n");
  require(
    named === origin && signature && (await crypto.subtle.verify("Ed25519", key, signature.slice(4), utf8(text))),
    "The checkpoint is not signed by the log's key.",
  );
  return { size: Number(size), root: fromBase64(root), encodedKey };
}

// From the leaf upward, whether each hash of the proof stands to the left.
function sides(index, size) {
  if (size <= 1) return [];
  let left = 1;
  while (left * 2 < size) left *= 2;
  return index < left ? [...sides(index, left), false] : [...sides(index - left, size - left), true];
}

async function requireIncluded(entry, index, proof, { size, root }) {
  const path = sides(index, size);
  let hash = await sha256([0], utf8(entry));
  for (const [at, other] of proof.entries()) {
    hash = path[at] ? await sha256([1], other, hash) : await sha256([1], hash, other);
  }
  require(index < size && path.length === proof.length && hex(hash) === hex(root), "The entry is not in the signed log.");
}

async function differences(receipt, entry) {
  const sameTime = (one, other) => Date.parse(one) === Date.parse(other);
  const written = entry.created_at ?? entry.time;
  // HTML gives every line end as a line feed.
  const isShown = () => document.getElementById("text").textContent === receipt.text.replace(/\r\n?/g, "\n");
  const agrees = {
    text: receipt.text === null || (isShown() && hex(await sha256(utf8(receipt.text))) === entry.text_sha256),
    metadata: hex(await sha256(utf8(receipt.metadata_json))) === entry.metadata_sha256,
    time: sameTime(receipt.created_at, written) && sameTime(receipt.occurred_at, entry.occurred_at ?? written),
    signature: receipt.signed === "signature" in entry,
    ...Object.fromEntries(SHOWN_FIELDS.map((name) => [name, receipt[name] === (entry[name] ?? null)])),
  };
  return Object.keys(agrees).filter((name) => !agrees[name]);
}

async function check(receipt) {
  const gap = receipt.proof.indexOf("\n\n");
  const [, indexLine, ...hashes] = receipt.proof.slice(0, gap).split("\n");
  const head = await openCheckpoint(receipt.proof.slice(gap + 2), receipt.vkey);
  const index = Number(indexLine.split(" ")[1]);
  await requireIncluded(receipt.entry, index, hashes.map(fromBase64), head);
  const entry = JSON.parse(receipt.entry);
  const changed = await differences(receipt, entry);
  require(changed.length === 0, `What the log recorded differs in: ${changed.join(", ")}.`);
  const known = localStorage.getItem(REMEMBERED_KEY) ?? head.encodedKey;
  require(
    known === head.encodedKey,
    "The log has another key than when this browser first saw it. If the operator says why, clear this site's data.",
  );
  localStorage.setItem(REMEMBERED_KEY, known);
  const since = entry.action === "adopt" ? ` It was adopted, so the log vouches only from ${entry.time.slice(0, 10)}.` : "";
  const restored = entry.restored_by ? ` It was restored by ${entry.restored_by}.` : "";
  const approved = entry.approved_by ? ` It was approved by ${entry.approved_by}.` : "";
  return `It is entry ${index} of ${head.size} in the signed log, with this text, writer and time.${restored}${approved}${since}`;
}

function show(state, label, detail) {
  const [badge, , explanation] = document.getElementById("in-browser").children;
  Object.assign(badge, { className: `badge ${state}`, textContent: label });
  explanation.textContent = detail;
}

try {
  if (!crypto.subtle) throw new DOMException("", "NotSupportedError");
  show("done", "matches", await check(JSON.parse(document.getElementById("receipt").textContent)));
} catch (error) {
  if (error.name === "NotSupportedError") {
    show("", "not checked", "This takes HTTPS and a browser with Ed25519. Save the receipt, and run check_receipt on it.");
  } else {
    show("failed", "differs", error.message);
    const verdict = document.querySelector(".verdict");
    verdict.classList.replace("passed", "failed");
    verdict.querySelector("h2").textContent = "Verification failed";
  }
}
