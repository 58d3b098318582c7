// The cost and the limits that hold it back: a line under the overview, and a faceplate behind that.
import { byId, element, lookUp, mark, show } from "./common.js";
import { amount, rounded } from "./format.js";

const AT_A_LIMIT = 0.001; // of the range, as for a valve's status

// Enough of a signal to be opened and trended.
export function costOf({ cost, cost_is_gain: isGain }) {
  return cost ? { name: "Cost", description: isGain ? "to maximise" : "to minimise", unit: "", range: [0, 0], isCost: true } : null;
}

const worthOf = (signal, state) => lookUp(state.worths ?? {}, signal.name) ?? 0;
const binding = (unit, state) => unit.signals.filter((signal) => worthOf(signal, state));

// A wound-up valve that settles short of the operators' limit is held by its loop, and moving that limit would gain nothing.
function limitOf(signal, state) {
  const { name, index, range } = signal;
  const isHigh = worthOf(signal, state) > 0;
  const isShort = () => Math.abs(state.steady_valves[index] - state.limits[name][isHigh ? 1 : 0]) > AT_A_LIMIT * (range[1] - range[0]);
  return Object.hasOwn(state.wound_up, name) && isShort() ? `the limit of the loop under ${name}` : `${name}'s ${isHigh ? "high" : "low"} limit`;
}

export function worthInWords(signal, unit, state) {
  const worth = worthOf(signal, state);
  if (!worth) return "";
  return `${worth > 0 ? "Raising" : "Lowering"} ${limitOf(signal, state)} would ${unit.cost_is_gain ? "gain" : "save"} ${rounded(Math.abs(worth), 3)} per ${signal.unit || "unit"}.`;
}

function standing(unit, state) {
  if (state.worths === null) return "not being optimised";
  return `held back by ${binding(unit, state).map((signal) => limitOf(signal, state)).join(", ") || "no limit"}`;
}

export function costLine(unit, open) {
  const cost = unit.costSignal;
  if (!cost) return () => {};
  const button = element("button", {}, element("b", {}, cost.name), " ", element("span", { class: "label" }, cost.description));
  const [value, status] = [element("b", { class: "live" }), element("span", { class: "live" })];
  const line = byId("overview").appendChild(element("div", { id: "cost", class: "line" }, button, value, status));
  line.onclick = () => open(cost);
  return (state) => {
    show(value, amount(state.cost, cost));
    show(status, standing(unit, state));
    mark(button, "aria-expanded", state.opened === cost);
    line.classList.toggle("open", state.opened === cost);
  };
}

export function costPlate(cost, unit) {
  const [value, status] = [element("span", { class: "value live" }), element("span", { class: "live" })];
  const worths = unit.signals.map(() => element("p", { class: "live" }));
  const print = element("p", { class: "label" });
  byId("faceplate").append(element("div", { class: "line" }, value, status), element("p", {}, element("code", {}, unit.cost)), ...worths, print);
  return (state) => {
    show(value, amount(state.cost, cost));
    show(status, standing(unit, state));
    unit.signals.forEach((signal, index) => show(worths[index], worthInWords(signal, unit, state)));
    show(print, state.worths === null ? "The limits' worth is known in Auto, under the law that has this cost." : "A worth holds for a small move, until another limit binds.");
  };
}
