// The prices that the cost may name. They are an engineer's, like the tuning, unless a tag holds them.
import { byId, element, lookUp, show } from "./common.js";
import { differing, entry } from "./entry.js";
import { rounded, withUnit } from "./format.js";

const UNBOUNDED = 1e100;

function inTag(name, format) {
  const [now, why] = [element("span", { class: "now" }), element("p", { class: "remark" })];
  const made = element("div", { class: "entry" }, element("span", {}, element("span", { class: "label" }, name), now), element("p", { class: "label" }, "A tag in the PLC holds it."), why);
  return [made, (value, state) => {
    const problem = lookUp(state.bad_signals, `Prices.${name}`);
    show(now, format(value));
    show(why, problem ? `The tag's value is not used: ${problem}.` : "");
  }];
}

function price({ name, unit, allowed }, defaults) {
  const format = (value) => (value === null ? "no value" : withUnit(rounded(value), unit));
  if (!allowed) return inTag(name, format);
  const form = entry({ label: name, subject: "price", name, unit, format, inFile: defaults[`price.${name}`] });
  const ends = allowed.flatMap((end, index) => (Math.abs(end) < UNBOUNDED ? `${index ? "at most" : "at least"} ${format(end)}` : []));
  if (ends.length) form.append(element("p", { class: "label" }, `It is ${ends.join(" and ")}.`));
  return [form, (value, state) => form.update(value, state.may.tune)];
}

export function prices(unit) {
  if (!unit.prices.length) return () => {};
  const [panel, parts] = [byId("prices"), unit.prices.map((it) => price(it, unit.defaults))];
  panel.append(element("div", { class: "entries" }, ...parts.map(([made]) => made)));
  panel.hidden = false;
  return (state) => {
    const count = unit.prices.filter((it, index) => it.allowed && state.prices[index] !== unit.defaults[`price.${it.name}`]).length;
    show(panel.firstElementChild, `Prices${differing(count)}`);
    if (!panel.open) return;
    show(byId("why-not-price"), unit.prices.some((it) => it.allowed) ? state.why_not.tune : "");
    parts.forEach(([, update], index) => update(state.prices[index], state));
  };
}
