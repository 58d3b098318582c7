import { ask, byId, element, show } from "./common.js";

const LINES = {
  PV: { color: "#909090", width: 1 },
  Predicted: { color: "#1e1e1e", width: 1.2 },
  Setpoint: { color: "#1e1e1e", width: 1.5, dash: "dash" },
  Output: { color: "#5a5a5a", width: 1 },
};
const asText = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;"); // plotly reads some markup
const local = (seconds) => new Date(seconds * 1000 - new Date(seconds * 1000).getTimezoneOffset() * 60000).toISOString().slice(0, 23);

// Each stretch gives its lowest and highest value. Where samples are missing the line is broken.
function points(trend, name, period) {
  const [x, y] = [[], []];
  trend.times.forEach((time, index) => {
    const [low, high] = trend.series[name][index];
    const gap = index > 0 && time - trend.times[index - 1] > 3 * Math.max(trend.width, period) + 0.5;
    const values = [...(gap ? [null] : []), ...(low < y.at(-1) ? [high, low] : [low, high])];
    x.push(...values.map(() => local(time)));
    y.push(...values);
  });
  return { x, y };
}

export async function drawTrends(unit) {
  let trend;
  try {
    trend = await ask(`trend?span=${byId("span").value}`);
  } catch (error) {
    return show(byId("trend-note"), error.status ? error.message : "not up to date");
  }
  show(byId("trend-note"), "");
  const [signals, traces] = [[...unit.measurements, ...unit.valves], []];
  const layout = {
    height: 70 + 125 * signals.length,
    margin: { l: 75, r: 10, t: 25, b: 40 },
    grid: { rows: signals.length, columns: 1, ygap: 0.12 },
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    paper_bgcolor: "#e8e8e8",
    plot_bgcolor: "#f5f5f5",
    xaxis: { type: "date", range: [local(trend.start), local(trend.end)], gridcolor: "#ddd", fixedrange: true },
    dragmode: false,
  };
  signals.forEach(({ name, unit: inUnit }, row) => {
    const title = { text: asText(inUnit ? `${name} (${inUnit})` : name) };
    layout[`yaxis${row ? row + 1 : ""}`] = { title, gridcolor: "#ddd", zeroline: false, fixedrange: true, automargin: true };
    for (const [kind, line] of Object.entries(LINES).filter(([kind]) => `${name}.${kind}` in trend.series)) {
      const legend = { name: kind, legendgroup: kind, showlegend: row === 0 };
      traces.push({ ...points(trend, `${name}.${kind}`, unit.period), ...legend, meta: name, yaxis: `y${row + 1}`, mode: "lines", line });
    }
  });
  await Plotly.react("plot", traces, layout, { responsive: true, displayModeBar: false });
}

export async function listEvents() {
  const rows = (await ask("events")).map((it) => {
    const move = it.old ? `${it.old} → ${it.new}` : it.new;
    const cells = [new Date(it.time * 1000).toLocaleString(), it.kind, it.what, move, it.user && `${it.user}, by ${it.way}`, it.text];
    return element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
  });
  byId("events").replaceChildren(...rows);
}
