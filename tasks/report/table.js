// Draws one page of the table at a time.
(() => {
  const PAGE = 25;
  const table = document.getElementById("estimates");
  const [search, back, next, count] = ["search", "back", "next", "count"].map((id) =>
    document.getElementById(id),
  );
  const collator = new Intl.Collator(undefined, { numeric: true });
  const columns = [
    { name: "name", heading: "Name", value: nameOf },
    ...data.by.map((heading, j) => ({ heading, value: (row) => groupOf(row).labels[j] })),
    ...data.columns.map((column) => ({ ...column, value: (row) => get(column.name, row) })),
  ];
  const searched = [(row) => values.treatment[row]].concat(
    columns.filter((column) => !column.numeric).map((column) => column.value),
  );
  const rows = [...everyRow];
  let shown = rows;
  let page = 0;

  function cell(column, row) {
    const value = column.value(row);
    if (column.name === "name") {
      return element("th", { scope: "row" }, element("a", { href: linkTo(row) }, value));
    }
    if (column.numeric) return element("td", { class: "number" }, number(value, column.name));
    return element("td", { class: column.name === "flag" ? `flag ${value}` : (column.name ?? "") }, value);
  }

  function draw() {
    const first = page * PAGE;
    const last = Math.min(first + PAGE, shown.length);
    const line = (row) => element("tr", {}, ...columns.map((column) => cell(column, row)));
    table.tBodies[0].replaceChildren(...shown.slice(first, last).map(line));
    const total = shown.length.toLocaleString("en");
    count.textContent = last ? `${first + 1} to ${last} of ${total}` : "Nothing matches";
    back.disabled = page === 0;
    next.disabled = last === shown.length;
  }

  function filter() {
    const wanted = search.value.trim().toLowerCase();
    const holds = (row) => searched.some((value) => value(row)?.toLowerCase().includes(wanted));
    shown = wanted ? rows.filter(holds) : rows;
    page = 0;
    draw();
  }

  function sortBy(column, heading) {
    const { numeric, value } = column;
    const [first, second] = numeric ? ["descending", "ascending"] : ["ascending", "descending"];
    const order = heading.ariaSort === first ? second : first;
    const sign = order === "ascending" ? 1 : -1;
    for (const other of heading.parentNode.children) other.ariaSort = null;
    heading.ariaSort = order;
    rows.sort((one, other) => {
      const [a, b] = [value(one), value(other)];
      if (a === null || b === null) return (a === null) - (b === null);
      return sign * (numeric ? a - b : collator.compare(a, b));
    });
    filter();
  }

  const headings = table.tHead.insertRow();
  for (const column of columns) {
    const button = element("button", {}, column.heading);
    const heading = element("th", { scope: "col", class: column.numeric ? "number" : "" }, button);
    button.onclick = () => sortBy(column, heading);
    headings.append(heading);
  }
  search.oninput = filter;
  back.onclick = () => draw((page -= 1));
  next.onclick = () => draw((page += 1));
  const effect = Math.max(columns.findIndex((column) => column.name === "effect"), 0);
  sortBy(columns[effect], headings.children[effect]);
})();
