// Puts the cursor in a note's editor when it opens, and saves on Ctrl+Enter.
const editor = document.querySelector(".editor");
const form = editor?.querySelector("form");

editor?.addEventListener("toggle", () => {
  if (editor.open) form.elements.text.focus();
});
form?.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) form.requestSubmit();
});
