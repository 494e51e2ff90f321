// What the table and the levels' pages share. Labels only ever go in as text.
const data = JSON.parse(document.getElementById("data").textContent);
const { values, words } = data;
const everyRow = values.treatment.map((_, row) => row);
const NO_EFFECT = words.is_ratio ? 1 : 0;

const get = (name, row) => values[name]?.[row] ?? null;
const nameOf = (row) => get("name", row) ?? values.treatment[row];
const groupOf = (row) => data.groups[data.group?.[row] ?? 0];
const keysOf = (row) => [...groupOf(row).labels, values.treatment[row]];
const linkTo = (row) => `#/${keysOf(row).map(encodeURIComponent).join("/")}`;

function number(value, name = "") {
  if (value === null) return "";
  if (name === "q_value" && value < 0.001) return "<0.001";
  const places = data.places[name] ?? data.places[""];
  const digits = { minimumFractionDigits: places, maximumFractionDigits: places };
  return value.toLocaleString("en", { ...digits, signDisplay: "negative" });
}

function element(tag, attributes, ...children) {
  const drawn = ["svg", "line", "circle", "rect", "text", "polyline"].includes(tag);
  const made = drawn
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children.filter((child) => child !== null));
  return made;
}
