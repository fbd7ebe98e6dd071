// What all screens are built from. Text only ever becomes a text node, so no id is read as markup.

const SVG = new Set(["svg", "g", "path", "circle", "text", "title"]);

export function el(tag, attributes = {}, ...children) {
  const node = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter(Boolean));
  return node;
}

export const query = (given) => new URLSearchParams(Object.entries(given).filter(([, value]) => value !== ""));
export const place = (screen, given = {}) => `#${screen}?${query(given)}`;
const breakable = (id) => id.split(/(?<=[/>])/).map((part) => [part, el("wbr")]);
export const link = (id) => el("a", { href: place("series", { id }) }, breakable(id));
export const note = (...text) => el("p", { class: "note" }, text);
export const card = (title, ...children) => el("section", {}, el("h2", {}, title), children);

export async function ask(question, given = {}) {
  const response = await fetch(`api/${question}?${query(given)}`).catch(() => {
    throw new Error("The page's server has stopped. Start it again with flowrec ui.");
  });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

export function figure(value) {
  if (value === null || value === undefined) return "–";
  const size = Math.abs(value);
  const digits = size >= 100 || size < 1e-9 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: size < 1 ? 2 : 3 };
  return (size < 1e-9 ? 0 : value).toLocaleString("en", digits);
}

export function signed(value) {
  if (Math.abs(value) < 1e-9) return "0";
  return el("span", { class: value > 0 ? "up" : "down" }, (value > 0 ? "+" : "") + figure(value));
}

export function table(header, rows) {
  const line = (tag, cells) => el("tr", {}, cells.map((cell) => el(tag, {}, typeof cell === "number" ? figure(cell) : cell)));
  return el("div", { class: "scroll" }, el("table", {}, line("th", header), rows.map((row) => line("td", row))));
}

export function choices(options, chosen, href) {
  const one = ([value, label]) => el("a", { href: href(value), class: value === chosen ? "on" : "" }, label);
  return el("div", { class: "choices" }, options.map(one));
}

export function entry(series, freq = "") {
  const href = place("series", { id: series.id, freq });
  return el("a", { class: "entry", href }, el("span", {}, breakable(series.id)), el("span", {}, figure(series.total)));
}

export function limits(rows) {
  const row = (one) => [one.series ? link(one.name) : one.name, one.limit, one.periods, one.price];
  return table(["at its limit", "limit", "periods", "price"], rows.map(row));
}
