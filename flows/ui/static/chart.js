// A series over time: what happened, what was forecast before, and what is forecast now.

const [BLUE, ORANGE, RED, PURPLE] = ["#1f5fa8", "#e08214", "#c62828", "#8e5ea2"];

// Plotly reads a few tags and entities in its labels.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function line(name, x, y, style, more) {
  return { name, x, y, mode: y.length > 1 ? "lines" : "markers", line: style, marker: { color: style.color, size: 8 }, ...more };
}

function bands(forecast) {
  const levels = Object.keys(forecast).filter((key) => key.startsWith("lo-")).map((key) => key.slice(3));
  return levels.sort((a, b) => b - a).flatMap((level, depth) => {
    const [name, low, high, { ds }] = [`${level}% interval`, forecast[`lo-${level}`], forecast[`hi-${level}`], forecast];
    const [quiet, shade] = [{ hoverinfo: "skip", legendgroup: name }, BLUE + (depth ? "33" : "1c")];
    if (ds.length === 1) return line(name, [ds[0], ds[0]], [low[0], high[0]], { color: shade, width: 14 }, quiet);
    return [line(name, ds, low, { width: 0 }, { ...quiet, showlegend: false }),
      line(name, ds, high, { width: 0 }, { ...quiet, fill: "tonexty", fillcolor: shade })];
  });
}

function axes(traces, first, last) {
  const seen = traces.flatMap((one) => one.y.filter((value, k) => value !== null && one.x[k] >= first));
  const [least, most] = [seen.reduce((a, b) => Math.min(a, b), 0), seen.reduce((a, b) => Math.max(a, b), 0)];
  const dated = typeof first === "string";
  const [start, end] = [first, last].map((time) => (dated ? Date.parse(`${time.replace(" ", "T").padEnd(16, "T00:00")}Z`) : time));
  const beyond = end + (end - start) / 60;
  return {
    xaxis: { range: [first, dated ? new Date(beyond).toISOString().slice(0, 19) : beyond], type: dated ? "date" : "linear", showgrid: false },
    yaxis: { range: [least * 1.1, most * 1.1 || 1], gridcolor: "#eceff2", zerolinecolor: "#c5ccd5", hoverformat: ",.4~r" },
    yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
  };
}

export function draw(chart, { history, forecast, earlier = [], holidays = [], capacity = [] }, season) {
  const before = earlier.map((one, k) => line("earlier forecasts", one.ds, one.y, { color: ORANGE + (k ? "88" : ""), width: 1.4 },
    { legendgroup: "earlier", showlegend: !k, hovertemplate: `as of ${one.as_of}: %{y:,.4~r}<extra></extra>` }));
  const traces = [...bands(forecast), ...before, line("what happened", history.ds, history.y, { color: "#333", width: 1.4 }),
    line("forecast", forecast.ds, forecast.forecast, { color: BLUE, width: 2.6 })];
  if (capacity.some((value) => value !== null)) traces.push(line("capacity", forecast.ds, capacity, { color: RED, width: 1.5, dash: "dash" }));
  const count = Math.min(history.ds.length, Math.max(5 * forecast.ds.length, Math.min(3 * season, 60), 26));
  const layout = {
    ...axes(traces, history.ds.at(-count) ?? forecast.ds[0], forecast.ds.at(-1)),
    margin: { l: 55, r: 10, t: 34, b: 40 },
    font: { family: "system-ui, sans-serif", size: 12 },
    hovermode: "x unified",
    legend: { orientation: "h", y: 1.1, traceorder: "reversed" },
    shapes: holidays.map(({ ds }) => ({ type: "line", x0: ds, x1: ds, y0: 0, y1: 0.97, yref: "paper", line: { color: `${PURPLE}44`, width: 1 } })),
  };
  const marks = { name: "holiday", x: holidays.map((one) => one.ds), y: holidays.map(() => 0.97), yaxis: "y2", mode: "markers",
    marker: { symbol: "diamond", color: PURPLE, size: 8 }, text: holidays.map((one) => plain(one.name)), hovertemplate: "%{text}<extra></extra>" };
  const options = { displayModeBar: false, responsive: true, doubleClick: "reset+autosize", showTips: false };
  return Plotly.newPlot(chart, holidays.length ? [marks, ...traces] : traces, layout, options);
}
