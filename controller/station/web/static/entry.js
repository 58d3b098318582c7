// A number that is shown, with a box to change it. Updates never touch what is being typed.
import { confirmed } from "./answers.js";
import { element, enable, show } from "./common.js";
import { readNumber } from "./format.js";
import { isFresh, send } from "./sending.js";

const LARGE_MOVE = 0.1; // of the allowed range

export const differing = (count) => (count ? `: ${count} ${count > 1 ? "values differ" : "value differs"} from the file` : "");

// Shown while the value in force is not the file's.
export function fileValue(what, inFile, format, goBack) {
  const button = element("button", { type: "button", "aria-label": `Go back to the file's ${what}` }, "Go back");
  const made = element("span", { class: "in-file", hidden: "" }, inFile === undefined ? "" : `* File: ${format(inFile)} `, button);
  button.onclick = () => goBack(inFile);
  made.update = (value) => (made.hidden = inFile === undefined || value === inFile);
  return made;
}

// Without an allowed range, every change is asked about.
export function entry({ label, subject, name, unit, allowed, format, inFile }) {
  const what = `${subject === "manual" ? "output" : subject.replace("_", " ")} of ${name}`;
  const now = element("span", { class: "now" });
  const input = element("input", { inputmode: "decimal", autocomplete: "off", "aria-label": `New ${what}`, placeholder: unit });
  const [button, note] = [element("button", {}, "Set"), element("p", { class: "note", role: "status" })];
  const [underWay, back] = [new Set(), fileValue(what, inFile, format, (value) => change(value, true))];
  const form = element("form", { class: "entry" }, element("span", {}, element("span", { class: "label" }, label), now), input, button, back, note);
  let present = null;

  async function change(value, ask) {
    if (underWay.has(value)) return false; // Enter was pressed twice
    underWay.add(value);
    const question = () => `Change the ${what} from ${format(present)} to ${format(value)}?`;
    const done = (!ask || ((await isFresh(note)) && (await confirmed(question())))) && (await send(note, "change", { subject, name, value }));
    underWay.delete(value);
    return done;
  }

  form.onsubmit = async (event) => {
    event.preventDefault();
    const typed = input.value;
    const { value, problem } = readNumber(typed);
    if (problem) return typed ? show(note, `Refused: ${problem}`) : undefined;
    const large = !allowed || (allowed[0] <= value && value <= allowed[1] && Math.abs(value - present) > LARGE_MOVE * (allowed[1] - allowed[0]));
    if ((await change(value, large)) && input.value === typed) input.value = "";
  };
  input.oninput = () => underWay.size || show(note, "");
  note.whenPassed = () => (input.value ? "Not sent; press Enter to send it" : "");
  form.update = (value, enabled) => {
    present = value;
    show(now, format(value));
    back.update(value);
    enable(form, enabled);
  };
  return form;
}
