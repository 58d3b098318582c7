// Measurements and valves in one shape, so that a row, a faceplate and a trend serve both.
import { lookUp } from "./common.js";

export const [TRACKING, MANUAL, AUTO] = [0, 1, 2];

// Of those without a sensor, an inferred one has a reading and limits like any measurement. The rest are the model's alone.
function sourceOf({ name, limits }, { sensed }) {
  const unsensed = !sensed.includes(name);
  return { inferred: unsensed && Boolean(limits), modelled: unsensed && !limits };
}

export const signalsOf = (unit) => [
  ...unit.measurements.map((it, index) => ({ ...it, index, isValve: false, ...sourceOf(it, unit), ramped: unit.ramped.includes(it.name) })),
  ...unit.valves.map((it, index) => ({ ...it, index, isValve: true, modelled: false })),
];

// A measurement's limit at the end of its range binds nothing.
export const binds = (signal, limit) => limit !== null && (signal.isValve || (signal.range[0] < limit && limit < signal.range[1]));

// `aim` is a measurement's setpoint, or the law's advice for a valve outside Auto.
function figures({ index, isValve, allowed, modelled }, state) {
  const at = (values) => values[index] ?? null;
  if (isValve) return { value: at(state.valves), aim: state.actual === AUTO ? null : at(state.next_valves), steady: at(state.steady_valves) };
  const blind = !state.linked || state.plc_problem; // the model then stands still too
  return { value: at(modelled && !blind ? state.predicted : state.measurements), aim: allowed ? at(state.setpoints) : null, steady: at(state.steady_measurements) };
}

// Null unless it is still on its way to the setpoint.
function workingSetpoint({ index, isValve, allowed }, state) {
  const working = allowed && !isValve ? (state.working_setpoints[index] ?? null) : null;
  return working === state.setpoints[index] ? null : working;
}

export function reading(signal, unit, state) {
  const { name } = signal;
  const limits = lookUp(state.limits, name) ?? [null, null];
  const [low, high] = limits.map((limit) => (binds(signal, limit) ? limit : null));
  const status = signal.modelled && !lookUp(state.given_way, name) ? "not measured" : (lookUp(state.statuses, name) ?? "");
  const inService = !Object.hasOwn(state.out_of_service, name);
  return {
    ...figures(signal, state),
    limits, low, high, status, inService,
    working: workingSetpoint(signal, state),
    doubtful: lookUp(state.labs, name)?.doubtful ?? false,
    health: signal.isValve ? null : (state.model_health[signal.index] ?? null),
    mismatch: lookUp(state.mismatches, name) ?? "",
    enforced: signal.isValve || (lookUp(unit.enforced, state.law) ?? []).includes(name),
    abnormal: !inService || Object.hasOwn(state.given_way, name) || (!signal.modelled && state.abnormal.includes(name)),
  };
}
