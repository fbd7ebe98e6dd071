// The network at one time: flow as width, load as colour, and what closing an edge would do.

import { ask, card, el, figure, limits, link, note, place, query, signed, table } from "./parts.js";

const [WIDTH, HEIGHT, MARGIN] = [1000, 620, 22];
const LOADS = [[0.999, "#c62828", "full"], [0.8, "#ef9a1a", "over 80%"], [-1, "#3f9b66", "has room"]];
const [OPEN, CLOSED, GAINS] = ["#5b8cc4", "#222", "#8e44ad"];

export async function network(summary, { node = "" }) {
  const found = await ask("network", { node });
  // It starts at the first step at which a fair share flows, which may not be at night.
  const sums = summary.times.map((_, k) => found.edges.reduce((sum, edge) => sum + Math.abs(edge.flow[k]), 0));
  const state = { step: sums.findIndex((sum) => sum >= 0.5 * Math.max(...sums)), edge: null, moved: {}, turn: 0 };
  const picture = el("svg", { class: "network", viewBox: `0 0 ${WIDTH} ${HEIGHT}` });
  const [panel, clock, nodes] = [el("div", { class: "stack" }), el("output"), placed(found.nodes)];

  function paint() {
    clock.textContent = summary.times[state.step];
    picture.replaceChildren(...edges(found, nodes, state, choose), ...dots(found, nodes, state.step));
  }

  async function choose(edge) {
    const [turn, asked] = [++state.turn, { source: edge.source, target: edge.target, step: state.step }];
    Object.assign(state, { edge, moved: {} });
    paint();
    panel.replaceChildren(card(link(edge.id), note("Working it out…")));
    const answer = await ask("preview", asked).catch((error) => ({ error: error.message }));
    if (turn !== state.turn) return;
    state.moved = answer.moved ?? {};
    paint();
    panel.replaceChildren(answer.error ? el("section", { class: "warning" }, answer.error) : preview(edge, answer, asked, summary));
  }

  const slider = el("input", { type: "range", min: 0, max: summary.times.length - 1, value: state.step, "aria-label": "Time",
    input: () => { state.step = Number(slider.value); paint(); }, change: () => state.edge && choose(state.edge) });
  const keys = [...LOADS.map((one) => one.slice(1)), [OPEN, "no capacity set"], [CLOSED, "closed"], [GAINS, "would gain flow"]];
  const key = ([colour, label]) => el("span", {}, el("i", { style: `background: ${colour}` }), label);
  const all = found.focus && found.whole && el("a", { href: place("network") }, "Show all");
  const head = el("div", { class: "bar" }, el("h1", {}, found.focus ? `Around ${found.focus}` : "The network"),
    note(`${figure(found.edges.length)} of ${figure(found.count)} edges, as wide as their flow. `, all));
  panel.append(card("What if an edge closed?", note("Click an edge to see where its flow would go. Nothing is published."),
    note("Click a node to see the network around it, or find one with the search box.")));
  paint();
  const map = el("section", {}, head, el("div", { class: "slider" }, clock, slider), picture, el("p", { class: "note legend" }, keys.map(key)));
  return { nodes: [el("div", { class: "side" }, map, panel)] };
}

function placed(nodes) {
  const scale = (key, size) => {
    const [least, most] = [Math.min, Math.max].map((pick) => pick(...nodes.map((one) => one[key])));
    return (one) => MARGIN + (size - 2 * MARGIN) * (most > least ? (one[key] - least) / (most - least) : 0.5);
  };
  const [x, y] = [scale("x", WIDTH - 110), scale("y", HEIGHT)];
  return new Map(nodes.map((one) => [one.name, { ...one, x: x(one), y: y(one) }]));
}

function control(kind, chosen, label, act, ...children) {
  const keydown = (event) => event.key === "Enter" && act();
  const attributes = { class: `${kind} ${chosen ? "on" : ""}`, tabindex: 0, role: "button", click: act, keydown };
  return el("g", attributes, el("title", {}, label), children);
}

const peak = (one) => Math.max(...one.flow.map(Math.abs));

function edges(found, nodes, { step, edge: chosen, moved }, choose) {
  const most = Math.max(1e-9, ...found.edges.map(peak));
  const both = new Set(found.edges.map((edge) => JSON.stringify([edge.target, edge.source])));
  return [...found.edges].sort((a, b) => b.flow[step] - a.flow[step]).map((edge) => {
    const [from, to, flow, capacity] = [nodes.get(edge.source), nodes.get(edge.target), edge.flow[step], edge.capacity[step]];
    const [twoWay, closed] = [both.has(JSON.stringify([edge.source, edge.target])), edge.closed[step]];
    const width = closed ? 2 : 1 + ((twoWay ? 8 : 14) * Math.abs(flow)) / most;
    // Each of two opposite edges keeps to its right.
    const aside = twoWay ? 5 / (Math.hypot(to.x - from.x, to.y - from.y) || 1) : 0;
    const [dx, dy] = [(from.y - to.y) * aside, (to.x - from.x) * aside];
    const d = `M${from.x + dx},${from.y + dy} L${to.x + dx},${to.y + dy}`;
    const load = capacity === null ? OPEN : LOADS.find(([share]) => flow >= share * capacity || share < 0)[1];
    const stroke = moved[edge.id] > 0 ? GAINS : closed ? CLOSED : load;
    const label = `${edge.source} → ${edge.target}: ${closed ? "closed" : figure(flow)}${capacity === null ? "" : ` of ${figure(capacity)}`}`;
    return control("edge", edge === chosen, label, () => choose(edge), el("path", { class: "reach", d }),
      el("path", { class: "flow", d, stroke, "stroke-width": width, "stroke-dasharray": closed ? "2 6" : "none" }));
  });
}

function dots(found, nodes, step) {
  const ranked = [...nodes.values()].sort((a, b) => (b.name === found.focus) - (a.name === found.focus) || peak(b) - peak(a));
  const [most, taken] = [Math.max(1e-9, ...ranked.map(peak)), []];
  return ranked.map((one) => {
    const text = one.name.length > 20 ? `${one.name.slice(0, 19)}…` : one.name;
    const [r, width] = [3 + 5 * Math.sqrt(Math.abs(one.flow[step]) / most), 6.5 * text.length + 14];
    const free = !taken.some((other) => Math.abs(other.y - one.y) < 11 && one.x < other.x + other.width && other.x < one.x + width);
    if (free) taken.push({ ...one, width });
    const label = `${one.name}: ${one.closed[step] ? "closed" : figure(one.flow[step])}`;
    return control("node", one.name === found.focus, label, () => (location.hash = place("network", { node: one.name })),
      el("circle", { cx: one.x, cy: one.y, r }), free && el("text", { x: one.x + 11, y: one.y + 4 }, text));
  }).reverse();
}

function preview(edge, answer, asked, summary) {
  const closing = answer.event.type === "remove_edge";
  const moves = answer.changes.map((one) => [link(one.unique_id), signed(one.change)]);
  const stranded = answer.stranded.map(([path, amount]) => [link(path), amount]);
  return card(`${closing ? "Closing" : "Restoring"} ${edge.source} → ${edge.target}`,
    note(`From ${summary.times[asked.step]} to the end of the horizon. Nothing is published.`),
    answer.problems.map((text) => el("p", { class: "down" }, text)),
    el("a", { class: "button", href: `api/event?${query(asked)}`, download: "event.jsonl" }, "Download the event"),
    note("To publish it: ", el("code", {}, "flowrec update CONFIG event.jsonl")),
    moves.length ? table(["edge", "change"], moves) : el("p", {}, "No edge's flow would change."),
    el("h3", {}, stranded.length ? `${figure(answer.stranded_total)} would be stranded` : "No flow would be stranded"),
    stranded.length > 0 && table(["path", "flow"], stranded),
    el("h3", {}, answer.binding.length ? "These would bind, at these shadow prices" : "No capacity would bind"),
    answer.binding.length > 0 && limits(answer.binding));
}
