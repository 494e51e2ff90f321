// Draws one page of the table at a time. On paper it has all the rows, or else all that are flagged.
(() => {
  const [PAGE, MOST_PRINTED] = [25, 300];
  const table = document.getElementById("estimates");
  const [search, back, next, count, more, printed] = ["search", "back", "next", "count", "more", "printed"].map((id) =>
    document.getElementById(id),
  );
  const collator = new Intl.Collator(undefined, { numeric: true });
  const verdictOf = (row) => data.verdicts[values.verdict[row]];
  const columns = [
    { name: "name", heading: "Name", value: nameOf, rank: "" },
    ...data.by.map((heading, j) => ({ heading, value: (row) => groupOf(row)[j], rank: "" })),
    ...data.columns.map((column) => ({ ...column, value: column.name === "verdict" ? verdictOf : (row) => get(column.name, row) })),
  ];
  const searched = ["treatment", "note", "flag"].map((name) => (row) => get(name, row)).concat(
    columns.filter((column) => !column.numeric).map((column) => column.value),
  );
  const rows = [...everyRow];
  let shown = rows;
  let page = 0;

  function cell(column, row) {
    const value = column.value(row);
    if (column.name === "name") return element("th", { scope: "row" }, element("a", { href: linkTo(row) }, value));
    if (column.name === "verdict") {
      const [flag, note] = [get("flag", row), get("note", row)];
      const said = element("span", { class: data.tones[flag] ? `flag ${flag} ${data.tones[flag]}` : "" }, value);
      return element("td", {}, said, note ? element("small", { class: "note" }, note) : null);
    }
    if (!column.numeric) return element("td", { class: column.rank }, value);
    const end = column.to && value !== null ? ` to ${number(get(column.to, row), column.to)}` : "";
    return element("td", { class: `number ${column.rank}` }, number(value, column.name) + end);
  }

  function fill(some) {
    table.tBodies[0].replaceChildren(...some.map((row) => element("tr", {}, ...columns.map((column) => cell(column, row)))));
  }

  function draw() {
    const first = page * PAGE;
    const last = Math.min(first + PAGE, shown.length);
    fill(shown.slice(first, last));
    count.textContent = last ? `${first + 1} to ${last} of ${shown.length.toLocaleString("en")}` : "Nothing matches";
    printed.textContent = `These are ${count.textContent}. estimates.csv has them all.`;
    back.disabled = page === 0;
    next.disabled = last === shown.length;
  }

  function print() {
    const isAll = shown.length <= MOST_PRINTED;
    const some = isAll ? shown : shown.filter((row) => data.tones[get("flag", row)]);
    const [these, all] = [some, rows].map((each) => each.length.toLocaleString("en"));
    const why = isAll ? "that match the search" : "that are flagged";
    printed.textContent = some.length === rows.length ? "" : `Only the ${these} ${why} are printed, of ${all}. estimates.csv has them all.`;
    fill(some);
  }

  function filter() {
    const wanted = search.value.trim().toLowerCase();
    const holds = (row) => searched.some((value) => value(row)?.toLowerCase().includes(wanted));
    shown = wanted ? rows.filter(holds) : rows;
    page = 0;
    draw();
  }

  function sortBy(column, heading, first = column.numeric ? "descending" : "ascending") {
    const { numeric, value } = column;
    const order = heading.ariaSort !== first ? first : first === "ascending" ? "descending" : "ascending";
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
    const heading = element("th", { scope: "col", class: `${column.numeric ? "number" : ""} ${column.rank}` }, button);
    button.onclick = () => sortBy(column, heading);
    headings.append(heading);
  }
  search.oninput = filter;
  more.onchange = () => table.classList.toggle("all", more.checked);
  back.onclick = () => draw((page -= 1));
  next.onclick = () => draw((page += 1));
  addEventListener("beforeprint", print);
  addEventListener("afterprint", draw);
  const effect = Math.max(columns.findIndex((column) => column.name === "effect"), 0);
  sortBy(columns[effect], headings.children[effect], data.order);
})();
