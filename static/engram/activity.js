// "Select all", which needs a script and so is hidden without one.

for (const all of document.querySelectorAll("[data-selects]")) {
  const boxes = [...all.form.elements].filter((field) => field.name === all.dataset.selects);
  all.closest("label").hidden = false;
  document.addEventListener("change", ({ target }) => {
    if (target === all) for (const box of boxes) box.checked = all.checked;
    else all.checked = boxes.every((box) => box.checked);
  });
}
