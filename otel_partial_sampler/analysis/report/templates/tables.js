// Sorts and filters each listing. Only the rows on show are in the document, so that thousands
// of them stay quick. Without this script, every table is simply there in full.
"use strict";

const collator = new Intl.Collator(undefined, { numeric: true });

function nameIn(cell) {
  return cell.querySelector("bdi").textContent;
}

function compareBy(column, isName, sign) {
  if (isName) return (a, b) => sign * collator.compare(a.names[column], b.names[column]);
  return (a, b) => {
    const [x, y] = [a.values[column], b.values[column]];
    return Number.isNaN(x) - Number.isNaN(y) || sign * (x - y) || 0;
  };
}

function enliven(listing) {
  const body = listing.querySelector("tbody");
  const headers = [...listing.querySelectorAll("th:not(.plain)")];
  const filter = listing.querySelector("input");
  const [status, more] = listing.querySelector(".status").children;
  let limit = Number(listing.dataset.shown);
  const rows = Array.from(body.rows, (element) => {
    const names = [...element.querySelectorAll(".name")];
    return {
      element,
      names: names.map(nameIn),
      values: Array.from(element.cells, (cell) => Number(cell.dataset.value)),
      text: names.map((cell) => cell.textContent.toLowerCase()).join(" "),
    };
  });

  function draw() {
    const words = filter.value.toLowerCase().split(/\s+/);
    const matches = rows.filter((row) => words.every((word) => row.text.includes(word)));
    const shown = matches.slice(0, limit);
    body.replaceChildren();
    for (const row of shown) body.append(row.element);
    const [some, all] = [shown, matches].map((list) => list.length.toLocaleString("en"));
    more.hidden = some === all;
    if (matches.length === rows.length) status.textContent = more.hidden ? "" : `${some} of ${all}`;
    else status.textContent = more.hidden ? `${all} matching` : `${some} of ${all} matching`;
  }

  function sortBy(header, column) {
    const isName = header.classList.contains("name");
    const before = header.getAttribute("aria-sort");
    const ascending = before ? before === "descending" : isName;
    for (const other of headers) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", ascending ? "ascending" : "descending");
    rows.sort(compareBy(column, isName, ascending ? 1 : -1));
    draw();
  }

  headers.forEach((header, column) => {
    header.querySelector("button").addEventListener("click", () => sortBy(header, column));
  });
  more.addEventListener("click", () => {
    limit = Infinity;
    draw();
  });
  filter.addEventListener("input", draw);
  filter.hidden = false;
  draw();
  listing.classList.add("ready");
}

document.querySelectorAll(".listing").forEach(enliven);
