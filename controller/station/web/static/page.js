// Keeps the state fresh and hands it to the panels. Each is made once, and returns the function that updates it.
import { alarms } from "./alarms.js";
import { ask, byId, show } from "./common.js";
import { costLine, costOf } from "./cost.js";
import { demo } from "./demo.js";
import { listEvents, offerKinds } from "./events.js";
import { faceplate } from "./faceplate.js";
import { clock } from "./format.js";
import { health } from "./health.js";
import { modes } from "./modes.js";
import { overview } from "./overview.js";
import { prices } from "./prices.js";
import { profile } from "./profile.js";
import { reviewRefusals, send } from "./sending.js";
import { signalsOf } from "./signals.js";
import { trend } from "./trend.js";
import { tuning } from "./tuning.js";

const STALE_AFTER_MS = 2500;
const NOTHING = { operate: false, tune: false, inject: false };
const sideBySide = matchMedia("(min-width: 78rem)");
// Age is counted by a timer, since the computer's clock may be set back. The timer may pause in sleep, so both count.
const moment = () => ({ ofDay: Date.now(), elapsed: performance.now() });
const age = (then) => Math.max(Date.now() - then.ofDay, performance.now() - then.elapsed);
let [unit, state, panels, opened, heardAt, loggedOut] = [null, null, [], null, moment(), false];
let [answeredAt, refusal] = [moment(), ""];
const isStale = () => loggedOut || age(heardAt) > STALE_AFTER_MS || Boolean(state?.stale);

// A change cuts the pause short, so that its effect shows at once.
async function repeat(job, pause) {
  let wake = () => {};
  addEventListener("sent", () => wake());
  for (;;) {
    await job().catch(() => {}); // a failure shows as staleness
    await new Promise((resolve) => setTimeout((wake = resolve), pause()));
  }
}

function whyStale() {
  if (loggedOut) return "Log in to see this unit.";
  if (refusal) return `The station refuses this page: ${refusal}.`;
  const since = `No fresh values since ${clock(heardAt.ofDay / 1000)}. What is shown is stale.`;
  return state?.stale && age(answeredAt) < STALE_AFTER_MS
    ? `${since} The control process has stopped, and moves no valve. Run the plant from the PLC, and have the controller's log checked.`
    : `${since} The station does not answer, though control may be going on. This page keeps trying; if it lasts, watch the plant at the PLC, and check the network and the controller.`;
}

function paint() {
  if (document.hidden) return;
  const stale = isStale();
  document.body.classList.toggle("stale", stale);
  byId("stale").hidden = !stale;
  show(byId("stale"), stale ? whyStale() : "");
  show(byId("user"), state?.user && !loggedOut ? `${state.user} (${state.role})` : "");
  show(byId("account"), state?.user && !loggedOut ? "Log out" : "Log in");
  if (!state?.user || loggedOut) show(byId("account-note"), "");
  show(byId("clock"), stale || !state ? "" : clock(state.now));
  document.querySelector("main").hidden = byId("alarms").hidden = loggedOut || !state;
  if (!state || loggedOut) return;
  const shown = { ...state, opened, may: stale ? NOTHING : state.may };
  for (const update of panels) update(shown);
  if (!stale) dispatchEvent(new Event("fresh"));
}

// The address holds the open signal, so that a reload or a bookmark brings it back.
function open(signal) {
  const row = document.querySelector("#overview .open button");
  opened = signal;
  history.replaceState(null, "", signal ? `#${encodeURIComponent(signal.name)}` : location.pathname);
  paint();
  if (!signal) return row?.focus();
  byId("faceplate").focus({ preventScroll: true });
  byId("faceplate").scrollIntoView({ block: sideBySide.matches ? "nearest" : "start" });
}

async function refresh() {
  try {
    if (!unit) {
      unit = await ask("unit");
      unit.signals = signalsOf(unit);
      unit.costSignal = costOf(unit);
      offerKinds(unit);
      opened = [...unit.signals, unit.costSignal].find((it) => it && location.hash === `#${encodeURIComponent(it.name)}`) ?? (sideBySide.matches ? unit.signals[0] : null);
      show(byId("title"), (document.title = unit.title ? `${unit.name}: ${unit.title}` : unit.name));
      panels = [modes, profile, alarms, overview, costLine, faceplate, trend, demo, prices, tuning, health].map((make) => make(unit, open));
    }
    const askedAt = performance.now();
    const fresh = await ask("state");
    if (fresh.started !== unit.started) return location.reload(); // its loops may have changed
    [state, loggedOut, answeredAt, refusal] = [fresh, false, moment(), ""];
    reviewRefusals(state, askedAt);
    if (!state.stale) heardAt = moment();
  } catch (error) {
    if (error.status === 401 && !loggedOut) byId("login").showModal();
    loggedOut ||= error.status === 401;
    refusal = error.status === 403 ? error.message : "";
  }
  paint();
}

const form = byId("login").querySelector("form");
form.onsubmit = async (event) => {
  event.preventDefault();
  const good = await send(form.querySelector(".note"), "login", { name: form.user.value, password: form.password.value });
  form.password.value = "";
  if (good) byId("login").close();
};
byId("login-cancel").onclick = () => byId("login").close();
byId("account").onclick = async () => {
  if (!state?.user || loggedOut) return byId("login").showModal();
  show(byId("account-note"), "Logging out…");
  const failure = "You are still logged in, as the station did not answer. Try again, or close the browser.";
  show(byId("account-note"), await ask("logout", {}).then(() => "", () => failure));
  dispatchEvent(new Event("sent"));
};
byId("more").addEventListener("toggle", paint, true);
document.addEventListener("visibilitychange", paint);

// On a timer of its own, so that a request that hangs cannot leave old values looking fresh.
setInterval(() => isStale() && paint(), 250);
repeat(refresh, () => (document.hidden ? 2000 : 500));
repeat(async () => byId("log").open && !document.hidden && !loggedOut && listEvents(), () => 1000);
