// Loads, drifts and faults for the demo's simulator.
import { byId, element, enable, show } from "./common.js";
import { readNumber, rounded, withUnit } from "./format.js";
import { send } from "./sending.js";

const DONE_MS = 10000; // after that, only the list of upsets in force speaks
const FAULTS = { none: "healthy", bad: "bad status", nan: "not a number" };
const choice = (label, options) => element("select", { "aria-label": label }, ...options.map(([value, text = value]) => element("option", { value }, text)));
const box = (label, value = "") => element("input", { inputmode: "decimal", autocomplete: "off", "aria-label": label, value });

// It starts with a value a quarter of the way to the end of the range: enough to see, and seldom too much.
function loadChoice(loads, kind) {
  const [which, value, hint] = [choice(`${kind}: what`, loads.map((it) => [it.name, it.description ? `${it.name}: ${it.description}` : it.name])), box(`${kind}: to`), element("span", { class: "label" })];
  which.onchange = () => {
    const { nominal, range, unit } = loads[which.selectedIndex];
    value.value = rounded(range ? nominal + (range[1] - nominal) / 4 : 0.9 * nominal, 4);
    show(hint, `${unit} (normally ${rounded(nominal)})`.trim());
  };
  which.onchange();
  return { which, value, parts: [which, "to", value, hint] };
}

export function demo({ demo: offer }) {
  if (!offer) return () => {};
  const [panel, why, done, note] = [byId("demo"), element("p", { class: "remark" }), element("p", { role: "status" }), element("p", { class: "note", role: "status" })];
  const inForce = element("p", { id: "upsets", class: "remark" });
  byId("forgetful").hidden = !offer.forgetful;

  // Each action gives its request, in which a box stands for its number, and the words for having done it.
  function line(title, parts, actions) {
    const buttons = Object.entries(actions).map(([text, action]) => Object.assign(element("button", {}, text), { action }));
    const form = element("form", { class: "line", "aria-label": title }, element("b", {}, title), ...parts, ...buttons);
    form.onsubmit = async (event) => {
      event.preventDefault();
      const [request, words] = event.submitter.action();
      show(done, "");
      for (const [key, field] of Object.entries(request).filter(([, it]) => it instanceof HTMLInputElement)) {
        const { value, problem } = readNumber(field.value);
        if (problem) return show(note, `Refused: ${problem}`);
        request[key] = value;
      }
      if (!(await send(note, "inject", request))) return;
      show(done, words);
      setTimeout(() => done.textContent === words && show(done, ""), DONE_MS);
    };
    panel.append(form);
  }

  panel.append(inForce, why);
  if (offer.loads.length) {
    const [load, drift, seconds] = [loadChoice(offer.loads, "Load"), loadChoice(offer.loads, "Drift"), box("Drift: seconds", 60)];
    const goal = ({ which, value }) => withUnit(value.value, offer.loads[which.selectedIndex].unit);
    line("Load", load.parts, { Step: () => [{ kind: "load", name: load.which.value, value: load.value }, `${load.which.value} has stepped to ${goal(load)}.`] });
    line("Drift", [...drift.parts, element("span", {}, "over ", seconds, " s")], {
      Start: () => [{ kind: "drift", name: drift.which.value, value: drift.value, seconds }, `${drift.which.value} drifts to ${goal(drift)}.`],
    });
  }
  const [sensor, valve] = [choice("Sensor: which", offer.sensors.map((it) => [it])), choice("Valve: which", offer.valves.map((it) => [it]))];
  const fault = choice("Sensor: fault", offer.sensor_faults.map((it) => [it, FAULTS[it] ?? it]));
  fault.selectedIndex = 1; // the first is no fault
  line("Sensor", [sensor, fault], { Apply: () => [{ kind: "sensor", name: sensor.value, fault: fault.value }, `Sensor ${sensor.value}: ${fault.selectedOptions[0].text}.`] });
  line("Valve", [valve], {
    Stick: () => [{ kind: "valve", name: valve.value, stuck: true }, `${valve.value} is stuck.`],
    Free: () => [{ kind: "valve", name: valve.value, stuck: false }, `${valve.value} is free.`],
  });
  line("All", [], { "Back to normal": () => [{ kind: "clear" }, "Each load, sensor and valve is back to normal."] });
  panel.append(done, note);
  panel.hidden = false;
  return (state) => {
    const count = state.upsets?.length;
    show(panel.firstElementChild, `Upset the simulated plant${count ? `: ${count} in force` : ""}`);
    if (!panel.open) return;
    show(inForce, state.upsets ? `In force: ${state.upsets.join("; ") || "none"}.` : "The simulator does not answer.");
    show(why, state.why_not.inject);
    for (const form of panel.querySelectorAll("form")) enable(form, state.may.inject);
  };
}
