// A banner with the alarm that matters most, the list behind it, and the flag beside a signal.
import { confirmed, isSettling, settle } from "./answers.js";
import { byId, discloses, element, mark, show } from "./common.js";
import { clock } from "./format.js";
import { send } from "./sending.js";

const MARKS = { urgent: "!!!", important: "!!", advisory: "!" }; // so that colour is not the only sign
const isShelved = (alarm) => alarm.shelved_until !== null;
const isWaiting = (alarm) => !alarm.acknowledged && !isShelved(alarm);

export function flag(name) {
  const made = element("span", { role: "img" });
  made.update = (state) => {
    const own = state.alarms.filter((it) => it.active && !isShelved(it) && it.name.startsWith(`${name}.`));
    const [worst] = own.sort((a, b) => b.severity - a.severity);
    show(made, worst ? MARKS[worst.priority] : "");
    mark(made, "class", `flag ${worst?.priority ?? ""}`);
    mark(made, "title", worst ? `${worst.priority} alarm: ${worst.message}` : "");
  };
  return made;
}

function standing(alarm) {
  if (isShelved(alarm)) return ` (${alarm.active ? "" : "back to normal, "}shelved until ${clock(alarm.shelved_until)})`;
  if (!alarm.active) return ` (back to normal at ${clock(alarm.since)})`;
  return alarm.acknowledged ? " (acknowledged)" : "";
}

function describing(line) {
  const [badge, onset, message] = [element("span", { class: "badge" }), element("time"), element("span", { class: "message" })];
  line.append(badge, onset, message);
  return (alarm) => {
    badge.hidden = onset.hidden = !alarm;
    const look = alarm && (isShelved(alarm) ? ["shelved"] : [alarm.priority, alarm.active && "active", isWaiting(alarm) && "unacknowledged"]);
    mark(line, "class", alarm ? look.filter(Boolean).join(" ") : "label");
    show(badge, alarm?.priority ?? "");
    show(onset, alarm?.onset ? clock(alarm.onset) : "");
    show(message, alarm ? (alarm.message || alarm.name) + standing(alarm) : "No alarms");
    mark(message, "title", message.textContent);
  };
}

function row(name, act) {
  const [made, acknowledge, shelve] = [element("li"), element("button", { "aria-label": `Acknowledge ${name}` }, "Acknowledge"), element("button")];
  const describe = describing(made);
  made.append(acknowledge, shelve);
  acknowledge.onclick = () => act("acknowledge", { names: [name] });
  made.update = (alarm, enabled) => {
    describe(alarm);
    acknowledge.hidden = !isWaiting(alarm);
    acknowledge.disabled = shelve.disabled = !enabled;
    show(shelve, isShelved(alarm) ? "Unshelve" : "Shelve");
    mark(shelve, "aria-label", `${shelve.textContent} ${name}`);
    shelve.onclick = async () => {
      if (isShelved(alarm)) return act("shelve", { name, seconds: 0 });
      const [time] = byId("shelf-time").selectedOptions;
      if (await confirmed(`Shelve ${name} for ${time.text}? It will not call anybody until then.`)) act("shelve", { name, seconds: Number(time.value) });
    };
  };
  return made;
}

export function alarms() {
  const [rows, describeFirst, openDrawer] = [new Map(), describing(byId("first-alarm")), discloses(byId("show-alarms"))];
  let [seen, offered, known] = [0, "", new Set()];
  const act = async (path, body) => (await send(byId("alarm-note"), path, { ...body, seen })) || openDrawer(true);
  document.addEventListener("keydown", (event) => event.key === "Escape" && !byId("confirm").open && openDrawer(false));
  document.querySelector("main").addEventListener("click", () => openDrawer(false));

  // Rows keep their places while the list is open, so that a button does not slip from under the pointer.
  function list(all, enabled) {
    for (const [name, made] of rows) {
      if (!all.some((alarm) => alarm.name === name) && rows.delete(name)) {
        made.remove();
        settle(byId("alarm-list"));
      }
    }
    for (const alarm of all) {
      if (!rows.has(alarm.name)) rows.set(alarm.name, byId("alarm-list").appendChild(row(alarm.name, act)));
      rows.get(alarm.name).update(alarm, enabled);
    }
  }

  let redraw = () => {};
  byId("show-alarms").addEventListener("click", () => redraw());
  return (state) => {
    const all = state.alarms; // the one that matters most is first
    const first = all.find((alarm) => !isShelved(alarm));
    const banner = byId("acknowledge-first");
    seen = state.alarms_seen;
    const [waiting, shelved] = [all.filter(isWaiting), all.filter(isShelved)];
    const counts = [waiting.length && `${waiting.length}\u00a0new`, shelved.length && `${shelved.length}\u00a0shelved`].filter(Boolean).join(", ");
    describeFirst(first);
    show(byId("show-alarms"), `Alarms: ${all.length}${counts && ` (${counts})`}`);
    if (offered !== (offered = `${first?.name} ${first?.onset}`)) settle(banner);
    if (waiting.some((alarm) => !known.has(`${alarm.name} ${alarm.onset}`))) settle(byId("acknowledge-all"));
    known = new Set(all.map((alarm) => `${alarm.name} ${alarm.onset}`));
    banner.hidden = !first || !isWaiting(first);
    banner.disabled = byId("acknowledge-all").disabled = !(state.may.operate && waiting.length);
    banner.onclick = () => isSettling(banner) || act("acknowledge", { names: [first.name] });
    byId("acknowledge-all").onclick = () => act("acknowledge", { names: waiting.map((alarm) => alarm.name) });
    (redraw = () => list(byId("alarm-drawer").hidden ? [] : all, state.may.operate))();
  };
}
