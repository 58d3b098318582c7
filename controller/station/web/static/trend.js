// The stretch of time that the trend shows, and when it is drawn: only while it is on the screen.
import { ask, byId, mark, show } from "./common.js";
import { cursor } from "./cursor.js";
import { clock, duration } from "./format.js";
import { chosenPart, endOf, linesOf, scaleOf, seriesOf } from "./lines.js";
import { TO_COME, pens, showLegend } from "./pens.js";
import { plot } from "./plot.js";

const [SHORTEST_S, LONGEST_S] = [5, 31 * 86400];
const FIRST_SPAN_CYCLES = 500;
const MOST_AHEAD = 0.4; // of the span

export function trend(unit) {
  const offered = [...byId("span").options].map((it) => Number(it.value)).filter(Boolean);
  let span = offered.find((it) => it >= FIRST_SPAN_CYCLES * unit.period) ?? offered.at(-1);
  let end = null; // while it follows the present
  let [state, visible, drawing, dueAt, subject] = [null, false, false, 0, ""];
  const [chosen, pointer] = [pens(unit, renew), cursor((from, to) => look(to - from, to))];

  function look(newSpan, newEnd) {
    span = Math.round(Math.min(Math.max(newSpan, SHORTEST_S), LONGEST_S));
    end = newEnd !== null && newEnd < state.now ? newEnd : null;
    Object.assign(byId("own-span"), { value: span, text: duration(span), hidden: offered.includes(span) });
    byId("span").value = span;
    byId("later").disabled = end === null;
    mark(byId("live"), "aria-pressed", end === null);
    renew();
  }

  async function draw() {
    const [{ rows, kinds }, length, until] = [chosen(state.opened, state.law), span, end];
    const names = rows.flatMap(({ signal }) => seriesOf(signal, kinds)).map((it) => it.name);
    const query = new URLSearchParams({ span: length, ...(until !== null && { end: until.toFixed(3) }), names: names.join() });
    const looksAhead = until === null && (kinds.includes("Plan") || kinds.includes(TO_COME));
    const [past, plan] = await Promise.all([ask(`trend?${query}`), looksAhead ? ask("plan").then((it) => chosenPart(it, kinds)) : null]);
    const ahead = Math.min(Math.max((plan ? endOf(plan) : 0) - past.end, 0), MOST_AHEAD * length);
    const picture = { past, period: unit.period, now: past.end, times: [past.start, past.end + ahead] };
    picture.rows = rows.map(({ signal, scale }) => {
      const lines = linesOf(signal, kinds, past, plan, unit.period, picture.times[1]);
      return { signal, lines, scale: scaleOf(signal, lines, scale) };
    });
    await plot(picture);
    pointer.follow(picture);
    showLegend(picture.rows.flatMap(({ lines }) => lines.map((it) => it.kind)));
    show(byId("trend-note"), until === null ? "" : `The past, from ${clock(past.start)} to ${clock(past.end)}`);
  }

  async function drawIfDue() {
    if (!state?.opened || !visible || drawing || pointer.isDragging() || performance.now() < dueAt) return;
    drawing = true;
    dueAt = end === null ? performance.now() + Math.min(Math.max(8 * span, 1500), 10000) : Infinity;
    try {
      await draw();
    } catch (error) {
      show(byId("trend-note"), `The trend is not up to date${error.status ? `: ${error.message}` : ""}`);
      dueAt = performance.now() + 2000;
    }
    drawing = false;
    if (dueAt === 0) drawIfDue();
  }

  function renew() {
    dueAt = 0;
    drawIfDue();
  }

  const zoom = (factor) => look(span * factor, end && end + (span * (factor - 1)) / 2);
  byId("span").onchange = () => look(Number(byId("span").value), end);
  byId("zoom-in").onclick = () => zoom(0.5);
  byId("zoom-out").onclick = () => zoom(2);
  byId("earlier").onclick = () => look(span, (end ?? state.now) - span / 2);
  byId("later").onclick = () => look(span, end + span / 2);
  byId("live").onclick = () => look(span, null);
  new IntersectionObserver((seen) => (visible = seen.at(-1).isIntersecting) && drawIfDue()).observe(byId("trend"));
  addEventListener("resize", renew);
  look(span, null);
  return (fresh) => {
    state = fresh;
    const wanted = `${state.opened?.name} ${state.law} ${byId("chart").clientWidth}`;
    if (subject !== wanted) [subject, dueAt] = [wanted, 0];
    drawIfDue();
  };
}
