// One series: why its numbers are what they are, and its parents and parts.

import { draw } from "./chart.js";
import { ask, card, choices, el, entry, figure, note, place, signed, table } from "./parts.js";

const FREQUENCIES = { h: "hours", D: "days", B: "working days", W: "weeks", M: "months", Q: "quarters", Y: "years", 1: "steps" };
const REASONS = { holidays: "holidays", regressors: "regressors", events: "changes and overrides", adjustment: "to add up, within limits" };

const spoken = (freq) => FREQUENCIES[freq.replace(/^([MQY])[SE]|-.*/g, "$1")] ?? freq;

export async function series(summary, { id = summary.largest, freq = "" }) {
  const found = await ask("series", { id, freq });
  const chart = el("div", { class: "chart" });
  const frequencies = [["", spoken(summary.freq)], ...summary.coarser.map((name) => [name, spoken(name)])];
  const span = `${summary.times[0]} to ${summary.times.at(-1)}`;
  const head = el("div", { class: "bar" },
    el("div", {}, el("h1", {}, found.id), note(`${found.level} · ${figure(found.total)} forecast for ${span}`)),
    frequencies.length > 1 && choices(frequencies, freq, (value) => place("series", { id, freq: value })));
  const hint = note("Drag to zoom in; double-click for the whole history.",
    summary.stale && " The intervals moved with an update, and are sampled anew by the next run.",
    freq && " A period that has begun is its actuals plus the forecast of the rest.");
  const main = el("div", { class: "stack" }, el("section", {}, head, chart, hint), why(found, summary));
  const node = summary.network && { node: found.id.slice(5), edge: found.id.slice(5).split("->")[0] }[found.level];
  const side = el("div", { class: "stack" },
    node && el("section", {}, el("a", { href: place("network", { node }) }, "Show it in the network")),
    relatives("Part of", found.parents, freq), relatives("Made of", found.parts, freq));
  return { nodes: [el("div", { class: "side" }, main, side)], after: () => draw(chart, found, freq ? 1 : summary.season) };
}

function relatives(title, levels, freq) {
  const heading = ({ level, count, series: own }) => level + (count > own.length ? `: the largest ${own.length} of ${figure(count)}` : "");
  return levels.length > 0 && card(title, levels.map((one) => [el("h3", {}, heading(one)), one.series.map((own) => entry(own, freq))]));
}

function why({ why: parts, forecast, weights }, summary) {
  const range = (level) => forecast[`lo-${level}`].map((low, k) => `${figure(low)}–${figure(forecast[`hi-${level}`][k])}`);
  const ranges = Object.keys(forecast).filter((key) => key.startsWith("lo-")).map((low) => [`${low.slice(3)}% interval`, ...range(low.slice(3))]);
  const moving = Object.entries(parts ? REASONS : {}).filter(([key]) => parts[key].some((value) => Math.abs(value) > 1e-9));
  const steps = parts ? [["in ordinary times", ...parts.ordinary], ...moving.map(([key, label]) => [label, ...parts[key].map(signed)])] : [];
  const numbers = table(["", ...forecast.ds.map(String)], [...steps, ["forecast", ...forecast.forecast], ...ranges]);
  numbers.classList.add("why");
  numbers.querySelectorAll("tr")[steps.length + 1].className = "sum";
  const shares = Object.entries(weights ?? {}).filter(([, share]) => share >= 0.005).sort((a, b) => b[1] - a[1]);
  const mix = shares.length > 1 ? `: ${shares.map(([name, share]) => `${Math.round(100 * share)}% ${name}`).join(", ")}` : "";
  return card(parts ? "Why these numbers" : "The numbers", note(`From ${summary.published}${mix}.`), numbers);
}
