// Starts, holds, resumes and ends a profile of setpoints, and shows how far it has come.
import { confirmed } from "./answers.js";
import { byId, element, lookUp, mark, show } from "./common.js";
import { duration } from "./format.js";
import { send, sendIfStill } from "./sending.js";
import { AUTO } from "./signals.js";

export function profile({ profiles }) {
  if (!Object.keys(profiles).length) return () => {};
  const [choice, note, progress] = ["choice", "note", "progress"].map((part) => byId(`profile-${part}`));
  const [start, hold, resume, end] = ["start", "hold", "resume", "end"].map((action) => byId(`${action}-profile`));
  let state = null;

  // The answer is for the profile that the question named.
  async function steer(question, subject, value) {
    const { name } = state.profile;
    if (await confirmed(question)) sendIfStill(note, () => state.profile.name === name, { subject, value });
  }
  const moving = () => (state.actual === AUTO ? "The valves will follow its setpoints." : "It will wait for Auto.");
  start.onclick = () => steer(`Start the profile ${choice.value}, which takes ${duration(profiles[choice.value])}? ${moving()}`, "profile", choice.value);
  hold.onclick = () => send(note, "change", { subject: "profile_hold", value: true });
  resume.onclick = () => steer(`Resume the profile ${state.profile.name}? ${moving()}`, "profile_hold", false);
  end.onclick = () => steer(`End the profile ${state.profile.name}? Its setpoints stay where they are, and it cannot be resumed.`, "profile", "");

  choice.append(...Object.entries(profiles).map(([name, length]) => element("option", { value: name }, `${name} (${duration(length)})`)));
  byId("profile").hidden = false;
  return (fresh) => {
    state = fresh;
    const { name, words, held } = state.profile;
    const length = lookUp(profiles, name) ?? 0;
    byId("profile-idle").hidden = Boolean(name);
    byId("profile-under-way").hidden = !name;
    show(byId("profile-name"), name);
    show(byId("profile-time"), `${duration(state.profile_time)} of ${duration(length)}`);
    mark(progress, "value", length ? state.profile_time / length : 0);
    show(byId("profile-words"), words);
    byId("profile-words").classList.toggle("remark", Boolean(name) && words !== "running");
    for (const [control, applies] of [[choice, true], [start, true], [hold, !held], [resume, held], [end, true]]) control.disabled = !(applies && state.may.operate);
  };
}
