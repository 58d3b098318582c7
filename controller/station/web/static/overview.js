// One row for each measurement and valve.
import { flag } from "./alarms.js";
import { bar } from "./bar.js";
import { byId, element, mark, show } from "./common.js";
import { amount, figure, percent } from "./format.js";
import { AUTO, reading } from "./signals.js";

const LONG_STATUS = 20; // letters; more get a line of their own
const columns = (isValve) => ({ aim: isValve ? "Advice" : "Setpoint", low: "Low limit", high: "High limit", steady: "Settles at" });
const settling = (state) => (state.actual === AUTO ? "Settles at" : "Auto would settle at");

function row(signal, unit, open) {
  const [alarm, gauge] = [flag(signal.name), bar(signal)];
  const button = element("button", {}, element("b", {}, signal.name), " ", element("span", { class: "label" }, signal.description));
  const [value, opening, status] = [element("span"), element("span", { class: "percent" }), element("span")];
  const health = element("td", { class: "figure live health", "data-label": "Model" });
  const cells = Object.entries(columns(signal.isValve)).map(([key, label]) => [key, element("td", { class: `figure live ${key}`, "data-label": label })]);
  const made = element(
    "tr",
    { "data-name": signal.name, class: signal.modelled ? "modelled" : "" },
    element("th", { scope: "row" }, button),
    element("td", { class: "figure reading live" }, value, " ", opening),
    element("td", {}, gauge),
    ...cells.map(([, cell]) => cell),
    health,
    element("td", { class: "status live" }, alarm, status),
  );
  made.onclick = () => open(signal);
  made.update = (state) => {
    const now = reading(signal, unit, state);
    const ignored = !now.enforced && (now.low ?? now.high) !== null;
    show(value, ((signal.modelled || signal.inferred) && now.value !== null ? "≈ " : "") + amount(now.value, signal));
    show(opening, signal.isValve ? percent(now.value, signal) : "");
    const entered = { aim: ["setpoint", now.aim], low: ["low_limit", now.limits[0]], high: ["high_limit", now.limits[1]] };
    for (const [key, cell] of cells) {
      const [subject, inForce] = entered[key] ?? [];
      const inFile = unit.defaults[`${subject}.${signal.name}`] ?? inForce;
      show(cell, figure(now[key], signal));
      cell.classList.toggle("changed", inFile !== inForce);
      mark(cell, "title", inFile === inForce ? "" : `The file has ${amount(inFile, signal)}`);
      if (key === "steady") mark(cell, "data-label", settling(state));
    }
    show(health, now.health === null ? "" : `${now.health.toFixed(0)} %`);
    health.classList.toggle("abnormal", Boolean(now.mismatch));
    mark(health, "title", now.mismatch);
    const ramp = now.working !== null && `working setpoint ${figure(now.working, signal)}`;
    show(status, [now.status, ramp, ignored && "limits not enforced", now.doubtful && "doubtful lab result"].filter(Boolean).join("; "));
    mark(status, "class", now.abnormal || ignored || now.doubtful ? "abnormal" : "");
    status.parentNode.classList.toggle("long", status.textContent.length > LONG_STATUS);
    mark(button, "aria-expanded", state.opened === signal);
    made.classList.toggle("open", state.opened === signal);
    gauge.update(now);
    alarm.update(state);
  };
  return made;
}

export function overview(unit, open) {
  const rows = unit.signals.map((signal) => row(signal, unit, open));
  const steadyHeads = [];
  for (const [title, isValve] of [["Measurements", false], ["Valves", true]]) {
    const head = (text, kind = "") => element("th", { scope: "col", class: kind }, text);
    const figures = Object.values(columns(isValve)).map((label) => head(label, "figure"));
    steadyHeads.push(figures.at(-1));
    const heads = element("tr", {}, head(title), head(isValve ? "Output" : "Value", "figure"), head(""), ...figures, head(isValve ? "" : "Model", "figure"), head("Status", "status"));
    const body = element("tbody", {}, ...rows.filter((_, index) => unit.signals[index].isValve === isValve));
    byId("overview").append(element("table", { "aria-label": title }, element("thead", {}, heads), body));
  }
  return (state) => {
    for (const head of steadyHeads) show(head, settling(state));
    for (const it of rows) it.update(state);
  };
}
