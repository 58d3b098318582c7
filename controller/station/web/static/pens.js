// Which signals and pens the trend draws, and on what scales.
import { byId, discloses, element, lookUp, mark, show } from "./common.js";
import { readNumber, rounded } from "./format.js";

export const [WORKING, TO_COME] = ["Working setpoint", "Setpoint to come"];

// In the order of drawing, so that the PV lies on top. `steps`: a value holds until the next.
export const PENS = {
  Limits: { color: "#8c8c8c", width: 1.5, dash: "dashdot", steps: true },
  Predicted: { color: "#a0a0a0", width: 1, dash: "solid", off: true },
  Advice: { color: "#6e6e6e", width: 1.3, dash: "dash" },
  Setpoint: { color: "#6e6e6e", width: 1.3, dash: "dash", steps: true },
  [WORKING]: { color: "#6e6e6e", width: 1.3, dash: "solid" },
  [TO_COME]: { color: "#8c8c8c", width: 2.6, dash: "dash" },
  Plan: { color: "#1e1e1e", width: 1.6, dash: "dot" },
  Output: { color: "#3c3c3c", width: 1.4, dash: "solid" },
  PV: { color: "#000", width: 2, dash: "solid" },
};
const FEW = 5; // so many trends fit under a faceplate

function tick(text, checked) {
  const input = Object.assign(element("input", { type: "checkbox" }), { checked });
  return [element("label", {}, input, text), input];
}

function scaleRow(signal, chosen) {
  const [label, input] = tick(`${signal.name} ${signal.description}`, chosen);
  const ends = ["Bottom", "Top"].map((end) => element("input", { inputmode: "decimal", autocomplete: "off", placeholder: end.toLowerCase(), "aria-label": `${end} of ${signal.name}'s scale` }));
  function scale() {
    const [low, high] = ends.map((end) => readNumber(end.value).value);
    [low, high].forEach((value, end) => mark(ends[end], "aria-invalid", low >= high || (value === undefined && ends[end].value.trim() !== "")));
    return low >= high ? [] : [low, high];
  }
  const fix = (range) => ends.forEach((end, index) => (end.value = range ? rounded(range[index]) : ""));
  return { signal, input, scale, fix, node: element("div", { class: "scale" }, label, ...ends) };
}

export function pens(unit, changed) {
  const steered = unit.signals.filter((it) => it.allowed);
  const rows = [...unit.signals, unit.costSignal].filter(Boolean).map((it) => scaleRow(it, steered.length <= FEW && steered.includes(it)));
  const lacking = { [WORKING]: !unit.ramped.length, [TO_COME]: !unit.ramped.length && !Object.keys(unit.profiles).length };
  const kinds = new Map(Object.entries(PENS).filter(([kind]) => !lacking[kind]).reverse().map(([kind, pen]) => [kind, tick(kind, !pen.off)]));
  const buttons = [["Fix to the ranges", ({ signal }) => (signal.isCost ? null : signal.range)], ["Fit to the lines", () => null]].map(([text, range]) => {
    const button = element("button", {}, text);
    button.onclick = () => (rows.forEach((row) => row.fix(range(row))), changed());
    return button;
  });
  const hint = element("span", { class: "label" }, "An empty end fits the lines.");
  byId("pens").append(element("div", { class: "line" }, ...[...kinds.values()].map(([label]) => label)), ...rows.map((it) => it.node), element("p", { class: "line" }, ...buttons, hint));
  byId("pens").onchange = changed;
  discloses(byId("show-pens"));

  // The open signal comes first, with the other end of its loop.
  return (opened, law) => {
    const loop = Object.entries(lookUp(unit.pairs, law) ?? {}).find((pair) => pair.includes(opened.name)) ?? [];
    const rank = ({ signal }) => (signal === opened ? 0 : loop.includes(signal.name) ? 1 : 2);
    const shown = rows.filter((row) => row.input.checked || rank(row) < 2).sort((a, b) => rank(a) - rank(b));
    return { rows: shown.map((row) => ({ signal: row.signal, scale: row.scale() })), kinds: Object.keys(PENS).filter((kind) => kinds.get(kind)?.[1].checked) };
  };
}

export function showLegend(kinds) {
  const drawn = Object.keys(PENS).reverse().filter((kind) => kinds.includes(kind));
  if (byId("legend").textContent === drawn.join("")) return;
  show(byId("legend"), "");
  for (const kind of drawn) {
    const { color, width, dash } = PENS[kind];
    const sample = element("i");
    sample.style.borderTop = `${Math.round(width)}px ${{ solid: "solid", dot: "dotted" }[dash] ?? "dashed"} ${color}`;
    byId("legend").append(element("span", {}, sample, kind));
  }
}
