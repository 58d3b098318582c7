// How numbers and times are written and read, everywhere on the page.
export const rounded = (value, digits = 6) => String(Number(value.toPrecision(digits)));
export const withUnit = (text, unit) => `${text} ${unit ?? ""}`.trim();
export const share = (value, [low, high]) => (value - low) / (high - low);
export const percent = (value, { range }) => (value === null ? "" : `${Math.round(100 * share(value, range))} %`);

// To about a ten-thousandth of the range, so that the digits do not dance.
export function figure(value, { range = [0, 0], unit }) {
  if (value === null) return "";
  if (!(range[1] > range[0])) {
    if (unit === "s") return value.toFixed(2);
    return value && Math.abs(value) < 1e-3 ? value.toExponential(1) : rounded(value, 4);
  }
  const decimals = Math.min(Math.max(Math.ceil(3.3 - Math.log10(range[1] - range[0])), 0), 12);
  return value.toFixed(decimals).replace(/^-(?=[0.]+$)/, "");
}

export const amount = (value, signal) => (value === null ? "no value" : withUnit(figure(value, signal), signal.unit));

export function readNumber(typed) {
  const text = typed.trim();
  if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(text)) return { problem: "that comma could mean thousands; use a point" };
  const value = Number(text.replace(",", "."));
  const isNumber = /^[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?$/i.test(text) && Number.isFinite(value);
  return isNumber ? { value } : { problem: "write a number" };
}

export const zoneOffset = (seconds) => -60 * new Date(1000 * seconds).getTimezoneOffset();
const localIso = (seconds) => new Date(1000 * (seconds + zoneOffset(seconds))).toISOString();

// 24 hours, local time, with the date where it is not today.
export function clock(seconds) {
  const [day, time] = localIso(seconds).slice(0, 19).split("T");
  return localIso(Date.now() / 1000).startsWith(day) ? time : `${day} ${time}`;
}

// As `clock` writes it. Without a date it is on the day of `now`.
export function readTime(typed, now) {
  const [, day = localIso(now).slice(0, 10), hours, rest] = typed.trim().match(/^(?:(\d{4}-\d\d-\d\d)[ T]+)?(\d\d?)(:\d\d(?::\d\d)?)$/) ?? [];
  if (!hours) return { problem: "write the time as 14:05, or with its date as 2025-03-31 14:05" };
  const text = `${day}T${hours.padStart(2, "0")}${rest}`;
  const value = new Date(text) / 1000;
  return Number.isFinite(value) && localIso(value).startsWith(text) ? { value } : { problem: "there is no such date or time" };
}

export function duration(seconds) {
  const [size, name] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${rounded(seconds / size, 3)} ${name}`;
}
