// From the history and the plan to lines of points, and the scale that holds them.
import { lookUp } from "./common.js";
import { TO_COME, WORKING } from "./pens.js";
import { binds } from "./signals.js";

const [NARROWEST, NEAR] = [0.01, 0.05]; // of the range: noise must not fill a trend, nor a far limit flatten it

// The recorded series behind each of a signal's pens.
export function seriesOf(signal, kinds) {
  if (signal.isCost) return kinds.includes("PV") ? [{ kind: "PV", part: "PV", name: "Cost" }] : [];
  const limits = signal.limits && !signal.modelled ? ["LowLimit", "HighLimit"] : [];
  const own = signal.isValve
    ? { Output: ["Output"], Advice: ["Advice"] }
    : { PV: [signal.modelled ? "Predicted" : "PV"], Setpoint: signal.allowed && ["Setpoint"], [WORKING]: signal.ramped && ["WorkingSetpoint"], Predicted: !signal.modelled && ["Predicted"] };
  return kinds.flatMap((kind) => ({ ...own, Limits: limits }[kind] || []).map((part) => ({ kind, part, name: `${signal.name}.${part}` })));
}

// Between stretches that are further apart, nothing was recorded.
export const longestStep = (trend, period) => Math.max(1.5 * trend.width, 3 * period + trend.width) + 0.5;

// Each stretch gives its lowest and highest value. Where samples are missing the line is broken.
function recorded(trend, name, period) {
  const [x, y] = [[], []];
  trend.times.forEach((time, index) => {
    const [low, high] = trend.series[name][index];
    const gap = index > 0 && time - trend.times[index - 1] > longestStep(trend, period);
    const falling = y.at(-1) - low > high - y.at(-1);
    for (const value of [...(gap ? [null] : []), ...(low === high ? [low] : falling ? [high, low] : [low, high])]) {
      x.push(time);
      y.push(value);
    }
  });
  return { x, y, stretches: trend.series[name] };
}

function planned(signal, plan) {
  const y = lookUp(signal.isValve ? plan.valves : plan.measurements, signal.name) ?? [];
  if (!y.length) return [];
  const points = signal.isValve ? { x: [...plan.move_times, plan.times.at(-1)], y: [...y, y.at(-1)] } : { x: plan.times, y };
  return [{ kind: "Plan", part: "Plan", steps: signal.isValve, ...points }];
}

// On the straight lines between the points, and level beyond them.
export function between({ x, y }, time) {
  const after = x.findIndex((it) => it > time);
  if (after < 1) return y.at(after);
  return y[after - 1] + ((y[after] - y[after - 1]) * (time - x[after - 1])) / (x[after] - x[after - 1]);
}

// Cut to the trend's edges, so that the far end of a profile does not set the scale.
function toCome(signal, plan, [now, edge]) {
  const course = lookUp(plan.setpoints, signal.name);
  if (!course) return [];
  const corners = { x: course.times, y: course.values };
  const x = [now, ...corners.x.filter((time) => now < time && time < edge), edge];
  return [{ kind: TO_COME, part: "SetpointToCome", x, y: x.map((time) => between(corners, time)), slopes: true }];
}

// What the chosen pens draw of the plan.
export function chosenPart(plan, kinds) {
  const ofLaw = kinds.includes("Plan") ? {} : { times: [], move_times: [], measurements: {}, valves: {} };
  return { ...plan, ...ofLaw, setpoints: kinds.includes(TO_COME) ? plan.setpoints : {} };
}

export const endOf = (plan) => Math.max(plan.times.at(-1) ?? 0, ...Object.values(plan.setpoints).map(({ times }) => times.at(-1)));

// `edge` is the last time that the trend shows.
export function linesOf(signal, kinds, trend, plan, period, edge) {
  const past = seriesOf(signal, kinds).filter(({ name }) => name in trend.series).map((it) => ({ ...it, ...recorded(trend, it.name, period) }));
  const [setpoint, working] = ["Setpoint", WORKING].map((kind) => past.find((line) => line.kind === kind));
  if (setpoint && working) { // it is drawn where the two differ, and up to where they meet
    const same = new Set(setpoint.x.map((time, index) => `${time} ${setpoint.y[index]}`));
    const apart = working.y.map((value, index) => !same.has(`${working.x[index]} ${value}`));
    working.y = working.y.map((value, index) => (apart[index - 1] || apart[index] || apart[index + 1] ? value : null));
  }
  const [advice, output] = ["Advice", "Output"].map((kind) => past.find((line) => line.kind === kind));
  if (advice && output) { // in Auto the two are one, and the advice adds nothing
    const sent = new Set(output.x.map((time, index) => `${time} ${output.y[index]}`));
    advice.y = advice.y.map((value, index) => (sent.has(`${advice.x[index]} ${value}`) ? null : value));
  }
  const coming = plan ? toCome(signal, plan, [trend.end, edge]) : [];
  for (const line of past.filter(({ kind }) => kind === "Limits" || kind === "Setpoint")) {
    if (line.kind === "Limits") line.y = line.y.map((limit) => (binds(signal, limit) ? limit : null));
    const stays = line.kind === "Limits" || !coming.length;
    if (stays && edge > trend.end && line.x.length) [line.x, line.y] = [[...line.x, edge], [...line.y, line.y.at(-1)]];
  }
  return [...past, ...coming, ...(plan && !signal.isCost ? planned(signal, plan) : [])].filter(({ y }) => y.some((value) => value !== null));
}

export function scaleOf({ range }, lines, [bottom, top]) {
  const values = (wanted) => lines.filter(({ kind }) => (kind === "Limits") === wanted).flatMap(({ y }) => y).filter((it) => it !== null);
  const extent = (all) => (all.length ? all.reduce(([low, high], it) => [Math.min(low, it), Math.max(high, it)], [Infinity, -Infinity]) : range);
  const seen = extent(values(false));
  const size = range[1] - range[0] || Math.abs(seen[1]) || 1; // a cost has no range
  const [low, high] = extent([...seen, ...values(true).filter((it) => seen[0] - NEAR * size < it && it < seen[1] + NEAR * size)]);
  const margin = Math.max(0.08 * (high - low), (NARROWEST * size - (high - low)) / 2);
  return [bottom ?? Math.min(low, top ?? low) - margin, top ?? Math.max(high, bottom ?? high) + margin];
}
