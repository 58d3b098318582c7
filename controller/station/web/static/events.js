// The events and changes, a page at a time. The newest page follows the present.
import { ask, byId, element, show } from "./common.js";
import { clock } from "./format.js";

const PAGE = 30;
const pages = []; // for each step back, the number that its events lie under
let [shown, oldest, asked] = ["", null, 0];

export async function listEvents() {
  const [turn, before] = [++asked, pages.at(-1)];
  const query = new URLSearchParams({ count: PAGE + 1, kinds: byId("event-kinds").value, text: byId("event-text").value, ...(before && { before }) });
  const found = await ask(`events?${query}`).catch((error) => error);
  if (turn !== asked) return;
  if (found instanceof Error) return show(byId("event-note"), `This list is not up to date${found.status ? `: ${found.message}` : ""}`);
  const lines = found.slice(0, PAGE).map((it) => [clock(it.time), it.kind, it.words]);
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
