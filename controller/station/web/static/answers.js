// One question, one answer: a press counts only for what the operator had time to read.
import { byId, show } from "./common.js";

const SETTLING_MS = 600; // longer than a double click, which is at most 500 ms by default
const timers = new WeakMap();

// For a control that has just come to stand for something else. Until then the pointer passes through it.
export function settle(control) {
  clearTimeout(timers.get(control));
  control.classList.add("settling");
  timers.set(control, setTimeout(() => control.classList.remove("settling"), SETTLING_MS));
}

export const isSettling = (control) => control.classList.contains("settling");

function drop(event) {
  event.preventDefault();
  event.stopPropagation();
}
addEventListener("click", (event) => event.detail > 1 && event.target.closest("button:not([data-repeats] *)") && drop(event), true);
addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && drop(event), true);

// The next question opens only after the last one's close event, which would otherwise answer it too.
let lastAnswer = Promise.resolve();
const waiting = new Set();
export async function confirmed(question) {
  if (waiting.has(question)) return false; // it was asked for twice
  waiting.add(question);
  const dialog = byId("confirm");
  lastAnswer = lastAnswer.then(() => {
    show(byId("question"), question);
    dialog.returnValue = "no";
    settle(dialog.querySelector("form"));
    dialog.showModal();
    return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
  });
  return lastAnswer.finally(() => waiting.delete(question));
}
