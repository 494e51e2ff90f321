// What the table and the levels' pages share. Labels only ever go into the table as text.
const data = JSON.parse(document.getElementById("data").textContent);
const { values } = data;
const everyRow = values.treatment.map((_, row) => row);

const get = (name, row) => values[name]?.[row] ?? null;
const nameOf = (row) => get("name", row) ?? values.treatment[row];
const groupOf = (row) => data.groups[data.group?.[row] ?? 0];
const keysOf = (row) => [...groupOf(row), ...(values.period ? [values.period[row]] : []), values.treatment[row]];
const linkTo = (row) => `#/${keysOf(row).map(encodeURIComponent).join("/")}`;

function number(value, name = "") {
  if (value === null) return "";
  if (name.endsWith("_value") && value < 0.001) return "<0.001";
  let places = data.places[name] ?? data.places[""];
  // An interval's end must not be rounded to no effect, which would belie its verdict.
  const gap = Math.abs(value - data.noEffect);
  if (name.startsWith("ci_") && gap) places = Math.max(places, Math.min(Math.ceil(-Math.log10(2 * gap)), places + 3));
  const digits = { minimumFractionDigits: places, maximumFractionDigits: places };
  return value.toLocaleString("en", { ...digits, signDisplay: "negative" });
}

function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children.filter((child) => child !== null));
  return made;
}
