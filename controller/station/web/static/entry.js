// A number that is shown, with a box to change it. Updates never touch what is being typed.
import { confirmed, element, send, show } from "./common.js";

const LARGE_MOVE = 0.1; // of the allowed range

export function entry(label, subject, name, { unit, allowed }, format) {
  const now = element("span", { class: "now" });
  const input = element("input", { inputmode: "decimal", autocomplete: "off", "aria-label": `New ${subject} of ${name}`, placeholder: unit });
  const [button, note] = [element("button", {}, "Set"), element("p", { class: "note", role: "status" })];
  const form = element("form", { class: "entry" }, element("span", {}, element("span", { class: "label" }, label), element("br"), now), input, button, note);
  let present = null;
  form.onsubmit = async (event) => {
    event.preventDefault();
    const text = input.value.trim();
    if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(text)) return show(note, "Refused: that comma could mean thousands; use a point");
    if (!/^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i.test(text)) return show(note, "Refused: write a number");
    const value = Number(text.replace(",", "."));
    const large = !allowed || (allowed[0] <= value && value <= allowed[1] && Math.abs(value - present) > LARGE_MOVE * (allowed[1] - allowed[0]));
    if (large && !(await confirmed(`Change the ${subject} of ${name} from ${format(present)} to ${format(value)}?`))) return;
    if (await send(note, "change", { subject, name, value })) input.value = "";
  };
  form.update = (value, enabled) => {
    present = value;
    show(now, format(value));
    input.disabled = button.disabled = !enabled;
  };
  return form;
}
