// The events and changes, a page at a time. The newest page follows the present.
import { ask, byId, element, show } from "./common.js";
import { clock } from "./format.js";

const PAGE = 30;
const pages = []; // for each step back, the number that its events lie under
let [shown, oldest, asked] = ["", null, 0];

// The audit gives a sample's time in UTC, and the page gives every time as local.
function localised({ what, words }) {
  const [inUtc, day, time] = (what.startsWith("lab ") && words.match(/(?<=sampled at )(\S+) (\S+) UTC/)) || [];
  const seconds = Date.parse(`${day}T${time}Z`) / 1000;
  return seconds > 0 ? words.replace(inUtc, clock(seconds)) : words;
}

export function offerKinds({ profiles, labs }) {
  const topics = [Object.keys(profiles).length && "profiles", labs.length && "lab results"].filter(Boolean);
  if (topics.length) byId("event-kinds").append(element("option", { value: "progress" }, `Progress of ${topics.join(" and ")}`));
}

export async function listEvents() {
  const [turn, before] = [++asked, pages.at(-1)];
  const query = new URLSearchParams({ count: PAGE + 1, kinds: byId("event-kinds").value, text: byId("event-text").value, ...(before && { before }) });
  const found = await ask(`events?${query}`).catch((error) => error);
  if (turn !== asked) return;
  if (found instanceof Error) return show(byId("event-note"), `This list is not up to date${found.status ? `: ${found.message}` : ""}`);
  const lines = found.slice(0, PAGE).map((it) => [clock(it.time), it.kind, localised(it)]);
  oldest = found[PAGE - 1]?.number;
  byId("older-events").disabled = found.length <= PAGE;
  byId("newer-events").disabled = !pages.length;
  show(byId("event-note"), lines.length ? "" : "No such event is recorded");
  if (shown === (shown = JSON.stringify(lines))) return;
  byId("events").replaceChildren(...lines.map((cells) => element("li", {}, ...cells.map((cell) => element("span", {}, cell)))));
}

function turn(step) {
  return () => {
    step();
    listEvents();
  };
}
byId("older-events").onclick = turn(() => pages.at(-1) === oldest || pages.push(oldest));
byId("newer-events").onclick = turn(() => pages.pop());
byId("event-kinds").onchange = byId("event-text").oninput = turn(() => (pages.length = 0));
