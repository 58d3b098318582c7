// Reads the lines at a time, by pointer or arrow keys. Dragging a mouse selects a time to zoom to.
import { byId, element } from "./common.js";
import { clock, duration, figure, percent, withUnit } from "./format.js";
import { between, longestStep } from "./lines.js";
import { MARGIN } from "./plot.js";
import { binds } from "./signals.js";

const [SHORTEST_DRAG_PX, KEY_STEP_PX] = [8, 5];
const WORDS = { PV: "", Output: "", LowLimit: "low limit", HighLimit: "high limit", WorkingSetpoint: "working setpoint", SetpointToCome: "setpoint to come" };

// The stretch of the history that holds this time, or the last sample before it. In a gap there is none.
function stretchAt({ past, period, now }, time) {
  const index = past.times.findLastIndex((it) => it <= time);
  return index >= 0 && time <= now && time - past.times[index] <= longestStep(past, period) ? index : null;
}

// The lowest and highest that were recorded in that stretch, and never a value between; ahead of now, the line's own.
function extremesAt(line, time, stretch, now) {
  if (time <= now) return line.stretches?.[stretch] ?? [null, null];
  if (line.slopes) return Array(2).fill(between(line, time));
  const value = time <= line.x.at(-1) ? (line.y[line.x.findLastIndex((it) => it <= time)] ?? null) : null;
  return [value, value];
}

function describe({ signal, lines }, time, stretch, now) {
  const found = lines.map((line) => [line, extremesAt(line, time, stretch, now)]);
  const output = String(found.find(([line]) => line.kind === "Output")?.[1]);
  const isLimit = (value) => binds(signal, value) && !signal.range.includes(value);
  const told = found.filter(([{ kind }, ends]) => ends[0] !== null && (kind === "Limits" ? ends.some(isLimit) : kind !== "Advice" || String(ends) !== output));
  const words = told.reverse().map(([{ part }, ends]) => {
    const written = (write) => [...new Set(ends.map((end) => write(end, signal)))].join(" to ");
    if (WORDS[part] !== "") return `${WORDS[part] ?? part.toLowerCase()} ${written(figure)}`;
    return withUnit(written(figure), signal.unit) + (signal.isValve ? ` (${written(percent)})` : "");
  });
  return element("p", {}, element("b", {}, signal.name), ` ${words.join(", ") || "no value"}`);
}

function reading(picture, time) {
  const [{ times, width }, stretch] = [picture.past, stretchAt(picture, time)];
  const isLong = stretch !== null && width >= Math.max(1, 2 * picture.period);
  const heading = isLong ? `${clock(times[stretch])}, over ${duration(width)}` : clock(stretch === null ? time : times[stretch]);
  return [element("b", {}, heading), ...picture.rows.map((row) => describe(row, time, stretch, picture.now))];
}

export function cursor(zoomTo) {
  const [chart, line, readout] = ["chart", "cursor", "readout"].map(byId);
  let [picture, at, from] = [null, null, null];
  const inside = (pixel) => Math.min(Math.max(pixel, MARGIN.l), chart.clientWidth - MARGIN.r);
  const pixelOf = (event) => inside(event.clientX - chart.getBoundingClientRect().left);
  const timeAt = (pixel) => picture.times[0] + ((picture.times[1] - picture.times[0]) * (pixel - MARGIN.l)) / (chart.clientWidth - MARGIN.l - MARGIN.r);

  function move(pixel) {
    at = picture ? pixel : null;
    line.hidden = readout.hidden = at === null;
    if (at === null) return;
    Object.assign(line.style, { left: `${Math.min(at, from ?? at)}px`, width: `${Math.abs(at - (from ?? at))}px` });
    Object.assign(readout.style, at > chart.clientWidth / 2 ? { left: `${MARGIN.l}px`, right: "" } : { left: "", right: "0" });
    readout.replaceChildren(...reading(picture, timeAt(at)));
  }

  chart.onpointermove = (event) => move(pixelOf(event));
  chart.onpointerdown = (event) => {
    if (picture && event.pointerType === "mouse" && event.button === 0) {
      from = pixelOf(event);
      chart.setPointerCapture(event.pointerId);
    }
    move(pixelOf(event));
  };
  chart.onpointerup = () => {
    const ends = from !== null && Math.abs(at - from) >= SHORTEST_DRAG_PX && [Math.min(at, from), Math.max(at, from)].map(timeAt);
    from = null;
    if (ends) zoomTo(...ends);
  };
  chart.onpointerleave = (event) => event.pointerType === "mouse" && move(null);
  chart.onblur = chart.onpointercancel = () => move((from = null));
  chart.onkeydown = (event) => {
    const step = { ArrowLeft: -KEY_STEP_PX, ArrowRight: KEY_STEP_PX }[event.key];
    if (step) move(inside((at ?? chart.clientWidth) + step));
    if (step) event.preventDefault();
    if (event.key === "Escape") move(null);
  };
  return {
    isDragging: () => from !== null,
    follow(drawn) {
      picture = drawn;
      move(at);
    },
  };
}
