// All that can be read and changed of the open signal. It is made anew for each, so nothing typed for one reaches another.
import { flag } from "./alarms.js";
import { confirmed } from "./answers.js";
import { bar } from "./bar.js";
import { byId, element, mark, show } from "./common.js";
import { costPlate, worthInWords } from "./cost.js";
import { entry } from "./entry.js";
import { amount, percent, rounded, withUnit } from "./format.js";
import { lab } from "./lab.js";
import { send } from "./sending.js";
import { AUTO, MANUAL, binds, reading } from "./signals.js";

function service({ name, isValve }) {
  const [words, button, note] = [element("span", { class: "live" }), element("button"), element("p", { class: "note", role: "status" })];
  const made = element("div", { class: "service" }, words, button, note);
  made.update = (inService, enabled) => {
    const out = `Take ${name} out of service? ${isValve ? "It will stay where it is." : "The law will ignore it."}`;
    show(words, inService ? "In service" : "Out of service");
    show(button, inService ? "Take out of service" : "Return to service");
    button.disabled = !enabled;
    button.onclick = async () => {
      if (await confirmed(inService ? out : `Return ${name} to service?`)) send(note, "change", { subject: "in_service", name, value: !inService });
    };
  };
  return made;
}

function facts(signal, now, state) {
  const position = signal.isValve ? (state.positions[signal.index] ?? null) : null;
  const figures = [["Position", position], ["Working setpoint", now.working], [`${state.law} advises`, signal.isValve ? now.aim : null], [state.actual === AUTO ? "Settles at" : "In Auto it would settle at", now.steady]];
  const written = (value) => amount(value, signal) + (signal.isValve ? ` (${percent(value, signal)})` : "");
  return figures.filter(([, value]) => value !== null).map(([label, value]) => `${label} ${written(value)}`).join(" · ");
}

function smallPrint(signal, state, mayMove) {
  if (signal.modelled) return "It has no sensor: the value is the model's.";
  const sensor = !signal.isValve && state.sensors[signal.index];
  const span = (ends) => withUnit(ends.map((end) => rounded(end)).join(" to "), signal.unit);
  return [
    signal.inferred && "It has no sensor: the value is inferred.",
    signal.isValve && !mayMove && `The output can be set in Manual${signal.critical ? "" : ", or in Auto while it is out of service"}.`,
    !signal.isValve && signal.allowed && `Setpoint from ${span(signal.allowed)}.`,
    signal.limits && `Limits from ${span(signal.limits)}.`,
    signal.critical && "It cannot leave service.",
    sensor && `Noise ${withUnit(rounded(sensor.noise, 2), signal.unit)}, new every ${rounded(sensor.refresh_interval, 3)} s, wild readings: ${sensor.wild_readings}.`,
  ].filter(Boolean).join(" ");
}

function head({ name, description }, close) {
  const shut = element("button", { "aria-label": `Close ${name}` }, "×");
  shut.onclick = close;
  mark(byId("faceplate"), "aria-label", name);
  byId("faceplate").replaceChildren(element("div", { class: "heading" }, element("h2", {}, description ? `${name}: ${description}` : name), shut));
}

function signalPlate(signal, unit) {
  const { name, isValve } = signal;
  const field = (label, subject, allowed, format = (it) => amount(it, signal)) => entry({ label, subject, name, unit: signal.unit, allowed, format, inFile: unit.defaults[`${subject}.${name}`] });
  const limit = (it) => (it === null || binds(signal, it) ? amount(it, signal) : "none");
  const main = signal.allowed && (isValve ? field("Output", "manual", signal.allowed) : field("Setpoint", "setpoint", signal.allowed));
  const limits = signal.limits && !signal.modelled ? [field("Low limit", "low_limit", signal.limits, limit), field("High limit", "high_limit", signal.limits, limit)] : [];
  const [alarm, gauge, duty] = [flag(name), bar(signal), !signal.critical && service(signal)];
  const [value, status, figures] = [element("span", { class: "value live" }), element("span"), element("p", { class: "live" })];
  const [ignored, worth, print] = [element("p", { class: "remark" }), element("p", { class: "live" }), element("p", { class: "label" })];
  const results = unit.labs.includes(name) && lab(signal, unit);
  byId("faceplate").append(
    element("div", { class: "line" }, value, element("span", { class: "live" }, alarm, status)),
    gauge,
    figures,
    element("div", { class: "entries" }, main || "", duty || ""),
    element("div", { class: "entries" }, ...limits),
    ignored,
    worth,
    print,
    results || "",
  );
  return (state) => {
    const now = reading(signal, unit, state);
    const mayMove = !isValve || state.target === MANUAL || (state.actual === AUTO && !now.inService);
    show(value, amount(now.value, signal) + (isValve && now.value !== null ? ` (${percent(now.value, signal)})` : ""));
    show(status, now.status);
    mark(status, "class", now.abnormal ? "abnormal" : "");
    show(figures, facts(signal, now, state));
    show(ignored, limits.length && !now.enforced ? `These limits are not enforced under ${state.law}.` : "");
    show(worth, worthInWords(signal, unit, state));
    show(print, smallPrint(signal, state, mayMove));
    gauge.update(now);
    alarm.update(state);
    if (main) main.update(isValve ? now.value : now.aim, state.may.operate && mayMove);
    if (results) results.update(state);
    if (duty) duty.update(now.inService, state.may.operate);
    limits.forEach((it, end) => it.update(now.limits[end], state.may.operate));
  };
}

export function faceplate(unit, open) {
  let [shown, update] = [null, null];
  return (state) => {
    if (shown !== state.opened) {
      shown = state.opened;
      if (shown) head(shown, () => open(null));
      update = shown && (shown.isCost ? costPlate : signalPlate)(shown, unit);
      byId("opened").hidden = !shown;
    }
    update?.(state);
  };
}
