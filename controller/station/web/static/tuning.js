// The laws' settings, by law and loop.
import { byId, element, show } from "./common.js";
import { differing, entry } from "./entry.js";
import { rounded, withUnit } from "./format.js";

function grouped(settings, field) {
  const groups = new Map();
  for (const it of settings) groups.set(it[field], [...(groups.get(it[field]) ?? []), it]);
  return [...groups];
}

const changes = (keys, state, defaults) => differing(keys.filter((key) => state.tuning[key] !== defaults[`tuning.${key}`]).length);

function lawPart(law, settings, defaults) {
  const [summary, forms] = [element("summary"), new Map()];
  const made = element("details", {}, summary);
  for (const [loop, members] of grouped(settings, "group").sort(([a], [b]) => Boolean(a) - Boolean(b))) {
    for (const { key, label, unit, description } of members) {
      forms.set(key, entry({ label, subject: "tuning", name: key, unit, inFile: defaults[`tuning.${key}`], format: (value) => withUnit(rounded(value), unit) }));
      forms.get(key).append(element("p", { class: "label" }, description));
    }
    made.append(loop ? element("h3", {}, `Loop ${loop}`) : "", element("div", { class: "entries" }, ...members.map(({ key }) => forms.get(key))));
  }
  let selected = null;
  return [made, (state) => {
    if (selected === null) made.open = law === state.law;
    selected = law === state.law;
    show(summary, `Law ${law}${selected ? " (selected)" : ""}${changes([...forms.keys()], state, defaults)}`);
    if (made.open) forms.forEach((form, key) => form.update(state.tuning[key], state.may.tune));
  }];
}

export function tuning(unit) {
  const settings = Object.entries(unit.tuning).map(([key, it]) => ({ ...it, key }));
  const parts = grouped(settings, "law").map(([law, members]) => lawPart(law, members, unit.defaults));
  byId("tuning").append(...parts.map(([made]) => made));
  byId("tuning").hidden = !parts.length;
  return (state) => {
    show(byId("tuning").firstElementChild, `Tuning${changes(Object.keys(unit.tuning), state, unit.defaults)}`);
    if (!byId("tuning").open) return;
    show(byId("why-not-tune"), state.why_not.tune);
    for (const [, update] of parts) update(state);
  };
}
