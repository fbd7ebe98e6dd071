// The header, the search box, and which screen the address asks for.

import { attention } from "./attention.js";
import { network } from "./network.js";
import { ask, el, entry, note, place } from "./parts.js";
import { series } from "./series.js";

const SCREENS = { series: ["Series", series], attention: ["Needs attention", attention], network: ["Network", network] };
const [screen, box, matches] = ["screen", "search", "matches"].map((id) => document.getElementById(id));
let shown = 0;
let sought = 0;

async function show() {
  const turn = ++shown;
  const [asked, rest] = location.hash.slice(1).split("?");
  const name = Object.hasOwn(SCREENS, asked) ? asked : "series";
  screen.className = "busy";
  matches.hidden = true;
  try {
    const summary = await ask("summary");
    header(summary, name);
    const { nodes, after } = await SCREENS[name][1](summary, Object.fromEntries(new URLSearchParams(rest)));
    if (turn !== shown) return;
    screen.querySelectorAll(".chart").forEach((chart) => Plotly.purge(chart));
    screen.replaceChildren(...nodes);
    await after?.();
  } catch (error) {
    if (turn === shown) screen.replaceChildren(el("section", { class: "warning" }, error.message));
  }
  if (turn === shown) screen.className = "";
}

function header(summary, name) {
  document.title = `${summary.name} · FlowRec`;
  document.getElementById("name").textContent = summary.name;
  document.getElementById("standing").textContent = `Version ${summary.version} (${summary.kind}), as of ${summary.as_of}`;
  const tabs = Object.entries(SCREENS).filter(([key]) => key !== "network" || summary.network);
  const tab = ([key, [label]]) => el("a", { href: place(key), class: key === name ? "on" : "" }, label);
  document.getElementById("tabs").replaceChildren(...tabs.map(tab));
}

async function find() {
  const turn = ++sought;
  const found = await ask("search", { q: box.value }).catch((error) => ({ matches: [], error: error.message }));
  if (turn !== sought) return;
  const count = found.count?.toLocaleString("en");
  const lead = found.count ? `${count} series, by their forecast over the horizon` : "No series has these words.";
  matches.replaceChildren(note(found.error ?? lead), ...found.matches.map((one) => entry(one)));
  matches.hidden = false;
}

box.addEventListener("input", find);
box.addEventListener("focus", find);
box.parentElement.addEventListener("keydown", async (event) => {
  const stops = [box, ...matches.querySelectorAll("a")];
  const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (move) {
    event.preventDefault();
    stops[stops.indexOf(document.activeElement) + move]?.focus();
  } else if (event.key === "Escape") {
    matches.hidden = true;
  } else if (event.key === "Enter" && event.target === box) {
    await find();
    matches.querySelector("a")?.click();
  }
});
document.addEventListener("click", (event) => {
  if (event.target !== box) [matches.hidden, sought] = [true, sought + 1];
});
document.addEventListener("keydown", (event) => {
  if (event.key === "/" && document.activeElement !== box) {
    event.preventDefault();
    box.select();
  }
});
window.addEventListener("hashchange", show);
show();
