// The unit's mode and law.
import { confirmed } from "./answers.js";
import { byId, element, lookUp, mark, show } from "./common.js";
import { fileValue } from "./entry.js";
import { amount } from "./format.js";
import { send } from "./sending.js";
import { AUTO, TRACKING, reading } from "./signals.js";

const MODES = ["Tracking", "Manual", "Auto"];
const CHOICE_MS = 8000; // for which the box may name a law that is not in use

// The limits that the law in use keeps, and that one would not.
function limitsLost(unit, state, law) {
  const lost = unit.signals.filter((it) => !it.isValve && !lookUp(unit.enforced, law).includes(it.name)).flatMap((signal) => {
    const now = reading(signal, unit, state);
    return ["low", "high"].filter((end) => now.enforced && now[end] !== null).map((end) => `${signal.name}'s ${end} limit of ${amount(now[end], signal)}`);
  });
  return lost.length ? ` ${law} does not enforce ${lost.join(" or ")}.` : "";
}

export function modes(unit) {
  const [choice, note, form] = [byId("law"), byId("law-note"), byId("law-form")];
  const buttons = MODES.map((name, value) => {
    const button = element("button", {}, name);
    button.onclick = async () => {
      const question = value === TRACKING ? "Give the valves back to the PLC?" : `Control the valves in ${name}?`;
      if (await confirmed(question)) send(note, "change", { subject: "mode", value });
    };
    return button;
  });
  byId("targets").append(...buttons);
  choice.append(...Object.keys(unit.pairs).map((law) => element("option", {}, law)));
  let [state, chosenUntil] = [null, 0];

  function showLaw() {
    if (performance.now() > chosenUntil && choice.value !== state.law) choice.value = state.law;
    show(byId("law-pending"), choice.value === state.law ? "" : `${state.law} is in use until you press Use`);
  }
  function keepChoice(ms) {
    chosenUntil = performance.now() + ms;
    if (state) showLaw();
  }
  async function use(value) {
    keepChoice(-1);
    if (await confirmed(`Change the law from ${state.law} to ${value}?${limitsLost(unit, state, value)}`)) send(note, "change", { subject: "law", value });
  }

  choice.onfocus = choice.onpointerdown = choice.onchange = () => keepChoice(CHOICE_MS);
  document.addEventListener("click", (event) => form.contains(event.target) || keepChoice(-1));
  form.onsubmit = (event) => {
    event.preventDefault();
    use(choice.value);
  };
  const inFile = form.appendChild(fileValue("law", unit.defaults.law, String, use));
  return (fresh) => {
    if (state?.law !== fresh.law) chosenUntil = 0;
    state = fresh;
    const advising = state.next_valves.some((it) => it !== null) ? `, ${state.law} advises` : "";
    show(byId("actual"), MODES[state.actual] + (state.actual === AUTO ? ` under ${state.law}` : advising));
    show(byId("reason"), state.reason && state.reason + (state.next_step && `. ${state.next_step}.`));
    show(byId("why-not-operate"), state.why_not.operate);
    showLaw();
    inFile.update(state.law);
    buttons.forEach((button, value) => mark(button, "aria-pressed", value === state.target));
    for (const control of byId("modes").querySelectorAll("button, select")) control.disabled = !state.may.operate;
  };
}
