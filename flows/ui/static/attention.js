// What to look at first.

import { ask, card, choices, el, limits, link, note, place, signed, table } from "./parts.js";

export async function attention(summary, { level = "" }) {
  const found = await ask("attention", { level });
  const levels = [["", "all levels"], ...Object.keys(summary.levels).map((name) => [name, name])];
  const columns = [[changes(found.changes), binding(found.binding)], [misses(found.misses), summary.network && stranded(found.stranded)]];
  const nodes = [
    found.warnings.length && el("section", { class: "warning" }, found.warnings.map((text) => el("p", {}, text))),
    choices(levels, level, (value) => place("attention", { level: value })),
    el("div", { class: "pair" }, columns.map((cards) => el("div", { class: "stack" }, cards))),
  ];
  return { nodes: nodes.filter(Boolean) };
}

function changes(found) {
  if (!found) return card("Largest changes", note("No earlier version that is kept forecasts these periods."));
  const title = `Largest changes since version ${found.since}`;
  if (!found.rows.length) return card(title, note("No number differs."));
  const rows = found.rows.map((one) => [link(one.unique_id), one.before, one.after, signed(one.change)]);
  return card(title, note("Summed over the periods in which the two differ."), table(["series", "before", "now", "change"], rows));
}

function misses(found) {
  const title = "Worst recent misses";
  if (!found) return card(title, note("These show once a later run has the actuals for a forecast. A backfill gives them at once."));
  const rows = found.rows.map((one) => [link(one.id), String(one.ds), one.forecast, one.actual, signed(one.actual - one.forecast)]);
  const header = ["series", "time", "forecast", "actual", "miss"];
  return card(title, note("What happened, against the newest forecast before it."), table(header, rows));
}

function binding(rows) {
  const meaning = "The shadow price is how much less the forecast would have to be bent with one unit more of the limit.";
  return card("Binding capacities", rows.length ? [note(meaning), limits(rows)] : note("No capacity or constraint is reached."));
}

function stranded(rows) {
  const listed = table(["path", "over the horizon"], rows.map(([path, amount]) => [link(path), amount]));
  return card("Stranded flow", rows.length ? [note("It has no route, or no room."), listed] : note("All flow has a route."));
}
