// A value on its scale. What lies beyond a limit is hatched, and a line marks the working setpoint or the advice.
import { element } from "./common.js";
import { rounded, share } from "./format.js";

export function bar({ range, isValve }) {
  const parts = ["barred under", "barred over", "fill", "mark"].map((kind) => element("div", { class: kind }));
  const [under, over, fill, line] = parts;
  const [from, to] = isValve ? ["0", "100 %"] : range.map((end) => rounded(end, 4));
  const made = element("div", { class: "bar", "aria-hidden": true }, element("span", {}, from), element("div", { class: "track" }, ...parts), element("span", {}, to));
  const along = (value) => (value === null ? null : Math.min(Math.max(Math.round(400 * share(value, range)) / 4, 0), 100));
  const place = (part, property, percent) => {
    if (part.hidden !== (percent === null)) part.hidden = percent === null;
    if (percent !== null) part.style[property] = `${percent}%`;
  };
  made.update = ({ value, aim, working, low, high }) => {
    place(fill, "width", along(value));
    place(line, "left", along(working ?? aim));
    place(under, "width", along(low) || null);
    place(over, "width", 100 - (along(high) ?? 100) || null);
  };
  return made;
}
