// Draws rows of lines over one time axis. Plotly is large, so it is fetched only when a trend is first seen.
import { byId, element } from "./common.js";
import { clock, withUnit, zoneOffset } from "./format.js";
import { PENS } from "./pens.js";

export const MARGIN = { l: 52, r: 8, t: 0, b: 6 };
const CAPTION_PX = 20;
const STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800, 1209600];
const asText = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;"); // plotly reads some markup
let loading = null;

function loadPlotly() {
  return (loading ??= new Promise((resolve, reject) => {
    const script = document.head.appendChild(element("script", { src: "plotly.js" }));
    script.onload = resolve;
    script.onerror = () => {
      loading = null;
      script.remove();
      reject(new Error("plotly.js was not loaded"));
    };
  }));
}

// At round local times, and not so near the right edge that the label is cut.
function ticks([start, end], pixels) {
  const step = STEPS_S.find((it) => (it * pixels) / (end - start) >= 72) ?? end - start;
  const [tickvals, last, offset] = [[], end - ((end - start) * 28) / pixels, zoneOffset(start)];
  for (let local = Math.ceil((start + offset) / step) * step; local - offset <= last; local += step) tickvals.push(local - zoneOffset(local - offset));
  return tickvals;
}

// Not plotly's own labels, which would leave the screen with the foot of a tall chart.
function label(tickvals, [start, end], pixels) {
  const at = (time) => `left: ${MARGIN.l + (pixels * (time - start)) / (end - start)}px`;
  byId("times").replaceChildren(...tickvals.map((time) => element("span", { style: at(time) }, clock(time).split(" ").reverse().join("\n"))));
}

export async function plot({ rows, times, now }) {
  await loadPlotly();
  const width = byId("chart").clientWidth;
  const rowHeight = Math.min(Math.max(Math.floor(410 / rows.length), 82), 220);
  const [inner, traces] = [rowHeight * rows.length, []];
  const pixels = width - MARGIN.l - MARGIN.r;
  const tickvals = ticks(times, pixels);
  const axis = { gridcolor: "#e2e2e2", zeroline: false };
  const layout = {
    width,
    height: inner + MARGIN.b,
    margin: MARGIN,
    font: { family: "system-ui, sans-serif", size: 11, color: "#3c3c3c" },
    showlegend: false,
    paper_bgcolor: "#e8e8e8",
    plot_bgcolor: "#fafafa",
    xaxis: { ...axis, type: "linear", range: times, anchor: `y${rows.length > 1 ? rows.length : ""}`, showticklabels: false, tickvals },
    annotations: [],
    shapes: [],
  };
  rows.forEach(({ signal, lines, scale }, row) => {
    const [id, domain] = [row ? row + 1 : "", [(rows.length - row - 1) / rows.length, 1 - (row * rowHeight + CAPTION_PX) / inner]];
    const caption = { xref: "paper", yref: "paper", y: domain[1], yanchor: "bottom", borderpad: 0, showarrow: false };
    layout[`yaxis${id}`] = { ...axis, type: "linear", domain, range: scale, nticks: 5, anchor: "x", exponentformat: "e" };
    layout.annotations.push({ ...caption, x: 0, xanchor: "left", text: withUnit(`<b>${asText(signal.name)}</b>`, signal.unit && `(${asText(signal.unit)})`) });
    if (now < times[1]) {
      layout.shapes.push({ type: "rect", x0: now, x1: times[1], yref: "paper", y0: domain[0], y1: domain[1], fillcolor: "#000", opacity: 0.07, line: { width: 0 } });
      if (!row) layout.annotations.push({ ...caption, xref: "x", x: now, text: "now" });
    }
    // A row without lines still needs a trace, or its axes are left out.
    for (const { kind, part, x, y, steps } of lines.length ? lines : [{ kind: "PV", x: [], y: [] }]) {
      const { color, width, dash } = PENS[kind];
      const line = { color, width, dash: { dash: "6px,4px", dot: "2px,2px", dashdot: "10px,3px,2px,3px" }[dash] ?? dash, shape: (steps ?? PENS[kind].steps) ? "hv" : "linear" };
      traces.push({ x, y, name: part, meta: signal.name, yaxis: `y${id}`, mode: "lines", line });
    }
  });
  await Plotly.react("plot", traces, layout, { staticPlot: true });
  label(tickvals, times, pixels);
}
