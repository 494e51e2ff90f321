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
  const isFlagged = (row) => Boolean(data.tones[get("flag", row)]);
  const plain = (text) => (text ?? "").normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
  const wordsOf = (text) => plain(text).split(/[^\p{L}\p{N}]+/u).filter(Boolean);
  const textColumns = columns.filter((column) => !column.numeric && column.name !== "verdict");
  const searchedText = [];
  const flagChoices = {
    flagged: isFlagged,
    ...Object.fromEntries(Object.entries(data.tones).map(([flag, tone]) => [tone, (row) => get("flag", row) === flag])),
    "not flagged": (row) => get("flag", row) === "not distinguishable",
    "not estimable": (row) => get("flag", row) === "not estimable",
    withheld: (row) => get("flag", row) === "suppressed",
  };
  const filters = [
    choice("Flag", Object.keys(flagChoices).filter((name) => everyRow.some(flagChoices[name])), (name, row) => flagChoices[name](row)),
    ...textColumns
      .filter((column) => column.name !== "name")
      .map(({ heading, value }) => choice(heading, [...new Set(everyRow.map(value))].filter(Boolean), (name, row) => value(row) === name)),
  ];
  const rows = [...everyRow];
  let shown = rows;
  let page = 0;

  // Adds a menu, and returns its test of a row.
  function choice(heading, names, holds) {
    const options = names.map((name) => element("option", { value: name }, name));
    const menu = element("select", { "aria-label": heading }, element("option", { value: "" }, `${heading}: any`), ...options);
    menu.onchange = filter;
    document.getElementById("filters").append(menu, " ");
    return (row) => !menu.value || holds(menu.value, row);
  }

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
    const some = isAll ? shown : shown.filter(isFlagged);
    const [these, all] = [some, rows].map((each) => each.length.toLocaleString("en"));
    const why = isAll ? "that match the search" : "that are flagged";
    printed.textContent = some.length === rows.length ? "" : `Only the ${these} ${why} are printed, of ${all}. estimates.csv has them all.`;
    fill(some);
  }

  // Every word must be in the row's names or note. A verdict's words ask for its flag, and the
  // word for a level, as in "school 907", asks for nothing.
  function found(text) {
    const phrase = wordsOf(text).join(" ");
    if (!phrase) return text.trim() ? rows.filter((row) => nameOf(row).includes(text.trim())) : rows;
    if (Object.hasOwn(flagChoices, phrase)) return rows.filter(flagChoices[phrase]);
    const nouns = data.noun.flatMap(wordsOf);
    const wanted = wordsOf(text).filter((word) => !nouns.includes(word));
    const holds = (row) => {
      searchedText[row] ??= plain([values.treatment[row], get("note", row), ...textColumns.map((column) => column.value(row))].join(" "));
      return wanted.every((word) => searchedText[row].includes(word));
    };
    // An exact name comes first, and then names that have the whole words.
    const distance = (row) => {
      const names = [values.treatment[row], nameOf(row)].map(wordsOf);
      if (names.some((name) => [phrase, wanted.join(" ")].includes(name.join(" ")))) return 0;
      return wanted.every((word) => names.flat().includes(word)) ? 1 : 2;
    };
    const matches = rows.filter(holds).map((row) => [distance(row), row]);
    return matches.sort(([one], [other]) => one - other).map(([, row]) => row);
  }

  function filter() {
    shown = found(search.value).filter((row) => filters.every((holds) => holds(row)));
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
