"use strict";

const byName = new Intl.Collator("en", { numeric: true }).compare;

// Each group of rows is sorted on its own. The truth stays on top, and missing values at the bottom.
function sort(heading) {
  const table = heading.closest("table");
  const column = heading.cellIndex;
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");

  const compare = (first, second) => {
    const cells = [first.cells[column], second.cells[column]];
    if (column === 0) return sign * byName(...cells.map((cell) => cell.firstChild?.textContent));
    const [a, b] = cells.map((cell) => Number(cell.dataset.value));
    return isNaN(a) - isNaN(b) || sign * (a - b) || 0;
  };
  for (const body of table.tBodies) {
    body.append(...[...body.querySelectorAll("tr:not(.section, .truth)")].sort(compare));
  }
}

// For browsers that give a local file no clipboard.
function copyBySelection(button) {
  const area = Object.assign(document.createElement("textarea"), { value: button.dataset.copy });
  button.after(area);
  area.select();
  const isCopied = document.execCommand("copy");
  area.remove();
  button.focus();
  return isCopied;
}

async function copy(button) {
  let isCopied = true;
  try {
    await navigator.clipboard.writeText(button.dataset.copy);
  } catch {
    isCopied = copyBySelection(button);
  }
  button.dataset.label ??= button.textContent;
  button.textContent = isCopied ? "Copied" : "The browser refused";
  setTimeout(() => (button.textContent = button.dataset.label), 1500);
}

// One choice of budget holds for every target. The button that was clicked stays where it is.
function showTab(button) {
  const top = button.getBoundingClientRect().top;
  const tab = button.dataset.shows;
  for (const each of document.querySelectorAll("[data-tab]")) each.hidden = each.dataset.tab !== tab;
  for (const each of document.querySelectorAll("[data-shows]")) each.ariaPressed = each.dataset.shows === tab;
  scrollBy(0, button.getBoundingClientRect().top - top);
}

// A table that is cut off between two columns or rows would look complete.
const widths = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    const across = target.scrollWidth > target.clientWidth + 1 ? "→" : "";
    const down = target.scrollHeight > target.clientHeight + 1 ? "↓" : "";
    requestAnimationFrame(() => (target.dataset.more = across + down));
  }
});
document.querySelectorAll(".results .scroll").forEach((each) => widths.observe(each));

document.addEventListener("click", ({ target }) => {
  if (target.matches("[data-shows]")) showTab(target);
  const heading = target.closest(".sortable thead th");
  if (heading) sort(heading);
  if (target.matches(".copy")) copy(target);
  if (target.matches("a[href^='#comparisons-']")) {
    document.getElementById(target.hash.slice(1)).parentElement.open = true;
  }
});
