// Draws one page of the table at a time. Labels go in as textContent, so they stay text.
const { columns, rows } = JSON.parse(document.getElementById("data").textContent);
const PAGE = 25;
const table = document.getElementById("estimates");
const [search, back, next, count] = ["search", "back", "next", "count"].map((id) =>
  document.getElementById(id),
);
const collator = new Intl.Collator(undefined, { numeric: true });
let shown = rows;
let page = 0;

function text(value, column) {
  if (value === null) return "";
  if (!column.numeric) return value;
  if (column.name === "q_value" && value < 0.001) return "<0.001";
  const places = { minimumFractionDigits: column.places, maximumFractionDigits: column.places };
  return value.toLocaleString("en", { ...places, signDisplay: "negative" });
}

function draw() {
  const body = table.tBodies[0];
  const first = page * PAGE;
  const last = Math.min(first + PAGE, shown.length);
  body.replaceChildren();
  for (const row of shown.slice(first, last)) {
    const line = body.insertRow();
    columns.forEach((column, j) => {
      const cell = line.insertCell();
      cell.textContent = text(row[j], column);
      if (column.numeric) cell.className = "number";
      if (column.name === "flag") cell.className = `flag ${row[j]}`;
    });
  }
  count.textContent = last ? `${first + 1} to ${last} of ${shown.length}` : "Nothing matches";
  back.disabled = page === 0;
  next.disabled = last === shown.length;
}

function filter() {
  const wanted = search.value.trim().toLowerCase();
  const holds = (value) => typeof value === "string" && value.toLowerCase().includes(wanted);
  shown = rows.filter((row) => row.some(holds));
  page = 0;
  draw();
}

function sortBy(j, heading) {
  const { numeric } = columns[j];
  const [first, second] = numeric ? ["descending", "ascending"] : ["ascending", "descending"];
  const order = heading.ariaSort === first ? second : first;
  const sign = order === "ascending" ? 1 : -1;
  for (const other of heading.parentNode.children) other.ariaSort = null;
  heading.ariaSort = order;
  rows.sort((a, b) => {
    if (a[j] === null || b[j] === null) return (a[j] === null) - (b[j] === null);
    return sign * (numeric ? a[j] - b[j] : collator.compare(a[j], b[j]));
  });
  filter();
}

const headings = table.tHead.insertRow();
columns.forEach((column, j) => {
  const heading = headings.appendChild(document.createElement("th"));
  const button = heading.appendChild(document.createElement("button"));
  button.textContent = column.heading;
  button.onclick = () => sortBy(j, heading);
  if (column.numeric) heading.className = "number";
});
search.oninput = filter;
back.onclick = () => draw((page -= 1));
next.onclick = () => draw((page += 1));
const effect = Math.max(columns.findIndex((column) => column.name === "effect"), 0);
sortBy(effect, headings.children[effect]);
