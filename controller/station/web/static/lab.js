// A measurement's lab results: entering one, confirming a doubtful one, and withdrawing one.
import { confirmed } from "./answers.js";
import { element, enable, show } from "./common.js";
import { amount, clock, duration, readNumber, readTime, rounded, withUnit } from "./format.js";
import { isFresh, send, sendIfStill } from "./sending.js";

const CLOCKS_AGREE_S = 60; // a sample's time is seldom known better

// A sample's time is read on the station's clock, which the page shows, since the history is kept by that.
function clockRemark(now) {
  const lead = Date.now() / 1000 - now;
  if (Math.abs(lead) < CLOCKS_AGREE_S) return "";
  return `This computer's clock is ${duration(Math.abs(lead))} ${lead > 0 ? "ahead of" : "behind"} the station's. Give the time by the clock at the top of the page.`;
}

export function lab(signal, unit) {
  const { name } = signal;
  const result = element("input", { inputmode: "decimal", autocomplete: "off", "aria-label": `Lab result of ${name}`, placeholder: signal.unit });
  const time = element("input", { class: "time", autocomplete: "off", "aria-label": `Time of the sample of ${name}`, placeholder: "YYYY-MM-DD hh:mm" });
  const [words, bias, clocks] = [element("p", { class: "live" }), element("span", { class: "live" }), element("p", { class: "remark" })];
  const [note, verdictNote] = [0, 1].map(() => element("p", { class: "note", role: "status" }));
  const labelled = (text, input) => element("label", {}, element("span", { class: "label" }, text), input);
  const form = element("form", { class: "line" }, labelled("Result", result), labelled("Sampled at (today: hh:mm)", time), element("button", {}, "Enter"));
  let [state, underWay] = [null, false];

  // The answer is for the result that the question named, though a tag or a colleague may bring another meanwhile.
  function verdict(text, subject, question) {
    const button = element("button", {}, text);
    button.onclick = async () => {
      const asked = state.labs[name].words;
      if (await confirmed(`${question} Now: ${asked}.`)) sendIfStill(verdictNote, () => state.labs[name].words === asked, { subject, name, value: true });
    };
    return button;
  }
  const accept = verdict("Confirm result", "lab_confirm", `Correct ${name} by the doubtful result?`);
  const withdraw = verdict("Withdraw result", "lab_withdraw", `Withdraw the last lab result of ${name}?`);

  async function enter() {
    if (!(await isFresh(note))) return;
    const [number, sampled] = [readNumber(result.value), readTime(time.value, state.now)];
    const age = Math.round(state.now - sampled.value);
    const problem = number.problem ?? sampled.problem ?? (age < -CLOCKS_AGREE_S && "that time is still to come; give the date if it was not today");
    if (problem) return show(note, `Refused: ${problem}`);
    const question = `Correct ${name} by a result of ${withUnit(rounded(number.value), signal.unit)}, sampled at ${clock(sampled.value)}, ${duration(Math.max(age, 0))} ago?`;
    if ((await confirmed(question)) && (await send(note, "change", { subject: "lab", name, value: [number.value, sampled.value] }))) form.reset();
  }
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (underWay || !(result.value || time.value)) return;
    underWay = true;
    await enter().finally(() => (underWay = false));
  };
  form.oninput = () => underWay || show(note, "");
  note.whenPassed = () => (result.value ? "Not sent; press Enter to send it" : "");

  const heading = element("div", { class: "line" }, element("h3", {}, "Lab"), bias);
  const made = element("div", { class: "lab" }, heading, words, element("div", { class: "line" }, accept, withdraw), verdictNote, form, clocks, note);
  made.update = (fresh) => {
    state = fresh;
    const { doubtful, revocable } = state.labs[name];
    show(words, state.labs[name].words);
    words.classList.toggle("abnormal", doubtful);
    show(bias, `Bias ${amount(state.lab_biases[unit.labs.indexOf(name)], signal)}`);
    if (state.may.operate) show(clocks, clockRemark(state.now)); // a stale `now` says nothing of the clocks
    [accept.hidden, withdraw.hidden] = [!doubtful, !revocable];
    accept.disabled = withdraw.disabled = !state.may.operate;
    enable(form, state.may.operate);
  };
  return made;
}
