// The link, the cycle's timing and the laws' estimates.
import { byId, show } from "./common.js";
import { amount } from "./format.js";

const ms = (seconds) => `${(1000 * seconds).toFixed(1)} ms`;

export function health(unit) {
  return (state) => {
    show(byId("link"), `Link to the PLC ${state.linked ? "up" : "down"}${state.plc_stopped ? ", but its program has stopped" : ""}; skipped cycles: ${state.skipped}`);
    if (!byId("system").open) return;
    show(byId("health"), `${state.cycles} cycles of ${ms(unit.period)}; 99 % start within ${ms(state.lateness_p99)} and take under ${ms(state.duration_p99)}.`);
    const estimates = unit.estimates.map((it, index) => [it, state.estimates[index]]).filter(([it]) => it.description === state.law);
    show(byId("estimates"), estimates.length ? `Estimates of ${state.law}: ${estimates.map(([it, value]) => `${it.name} ${amount(value, it)}`).join(", ")}` : "");
  };
}
