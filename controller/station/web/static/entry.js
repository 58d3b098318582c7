// A number that is shown, with a box to change it. Updates never touch what is being typed.
import { confirmed, element, enable, send, show } from "./common.js";
import { readNumber } from "./format.js";

const LARGE_MOVE = 0.1; // of the allowed range
const STALL_MS = 3000; // that an entry waits out

// Nothing is sent on stale values, since a station that stands still would apply it at some unknown time.
async function isFresh(note) {
  if (!document.body.classList.contains("stale")) return true;
  show(note, "Waiting for fresh values…");
  const fresh = await new Promise((resolve) => {
    addEventListener("fresh", () => resolve(true), { once: true });
    setTimeout(resolve, STALL_MS, false);
  });
  show(note, fresh ? "" : "Refused: the values are stale; press Enter again when they are fresh");
  return fresh;
}

// Without an allowed range, every change is asked about.
export function entry({ label, subject, name, unit, allowed, format }) {
  const what = `${subject === "manual" ? "output" : subject.replace("_", " ")} of ${name}`;
  const now = element("span", { class: "now" });
  const input = element("input", { inputmode: "decimal", autocomplete: "off", "aria-label": `New ${what}`, placeholder: unit });
  const [button, note] = [element("button", {}, "Set"), element("p", { class: "note", role: "status" })];
  const form = element("form", { class: "entry" }, element("span", {}, element("span", { class: "label" }, label), now), input, button, note);
  let present = null;
  form.onsubmit = async (event) => {
    event.preventDefault();
    const typed = input.value;
    const { value, problem } = readNumber(typed);
    if (problem) return show(note, `Refused: ${problem}`);
    if (!(await isFresh(note))) return;
    const large = !allowed || (allowed[0] <= value && value <= allowed[1] && Math.abs(value - present) > LARGE_MOVE * (allowed[1] - allowed[0]));
    if (large && !(await confirmed(`Change the ${what} from ${format(present)} to ${format(value)}?`))) return;
    if ((await send(note, "change", { subject, name, value })) && input.value === typed) input.value = "";
  };
  form.update = (value, enabled) => {
    present = value;
    show(now, format(value));
    enable(form, enabled);
  };
  return form;
}
