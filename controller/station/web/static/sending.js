// Sends a change, and shows a refusal for as long as its cause may stand.
import { confirmed } from "./answers.js";
import { ask, show } from "./common.js";

// All that the station's refusals depend on, besides the value itself.
const CIRCUMSTANCES = ["target", "actual", "law", "reason", "linked", "stale", "role", "bad_signals", "out_of_service", "limits", "labs"];
// A profile moves its setpoints at every sample, which would wipe a refusal before it is read.
const circumstancesOf = (state) => [...CIRCUMSTANCES.map((key) => state[key]), state.profile.name || state.setpoints, state.profile.held];
const STALL_MS = 3000; // that a change waits out
const refusals = new Map(); // by the note that shows each
let asOf; // the station's own count of seconds in the last state

function refuse(note, why) {
  show(note, `Refused: ${why}`);
  const wasStale = document.body.classList.contains("stale");
  refusals.set(note, { words: note.textContent, at: performance.now(), circumstances: wasStale ? "stale" : null });
}

// A refusal's circumstances are those of the first state that was asked for after it.
export function reviewRefusals(state, askedAt) {
  asOf = state.elapsed;
  const now = state.stale ? "stale" : JSON.stringify(circumstancesOf(state));
  for (const [note, refusal] of refusals) {
    if (note.textContent !== refusal.words) refusals.delete(note);
    else if (askedAt > refusal.at && (refusal.circumstances ??= now) !== now) show(note, note.whenPassed?.() ?? "");
  }
}

// Nothing is sent on stale values, since a station that stands still would apply it at some unknown time.
export async function isFresh(note) {
  if (!document.body.classList.contains("stale")) return true;
  show(note, "Waiting for fresh values…");
  const fresh = await new Promise((resolve) => {
    addEventListener("fresh", () => resolve(true), { once: true });
    setTimeout(resolve, STALL_MS, false);
  });
  if (fresh) show(note, "");
  else refuse(note, "the values are stale; try again when they are fresh");
  return fresh;
}

export async function send(note, path, body) {
  if (path === "change" && !(await isFresh(note))) return false;
  show(note, body.subject === "tuning" && !body.insist ? "Checking on the model…" : "");
  try {
    await ask(path, { ...body, as_of: asOf });
    dispatchEvent(new Event("sent"));
    show(note, "");
    return true;
  } catch (error) {
    if (error.status) refuse(note, error.message);
    else show(note, "No answer: check whether the change was made");
    if (!error.mayInsist || !(await confirmed(`Refused: ${error.message}.`))) return false;
    return send(note, path, { ...body, insist: true });
  }
}

// For a change that names nothing itself, and would else fall on whatever has come since the question was put.
export async function sendIfStill(note, isAsAsked, body) {
  if (!(await isFresh(note))) return;
  if (isAsAsked()) await send(note, "change", body);
  else refuse(note, "it changed while the question was open; look again");
}
