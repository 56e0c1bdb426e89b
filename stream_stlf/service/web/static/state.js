// What a meter's row or forecast says of its state, in words.

const { el } = Dom;
const STATUSES = { ok: "ok", warming: "warming up", fallback: "fallback", doubt: "in doubt", sparse: "read too seldom" };

export const stampOf = (time) => new Date(time) / 1000;
export const chance = (share) => el(share >= 0.5 ? "b.likely" : "span", Format.share(share));
export const whenAt = ({ timezone }, time) => Clock.of(timezone).format(stampOf(time), "{weekday} {day} {month}, {time}\u00a0{zone}");

export const beyondText = ({ beyond: { load, direction, limit }, unit = null }) =>
  `${Format.amount(load, unit)}, ${direction} its limit of ${Format.amount(limit, unit)}`;

export function crossingText(row) {
  const { direction, limit, timestamp } = row.crossing;
  return `${direction} ${Format.amount(limit, row.unit ?? null)} from ${whenAt(row, timestamp)}`;
}

/** The gravest thing that holds: its colour's name, and its text. A silent meter's last load may be long past. */
export function stateOf({ beyond, crossing, stale, age_seconds: age, status }) {
  if (stale) return ["bad", `silent for ${Format.age(age)}`];
  if (beyond) return ["bad", `${beyond.direction} its limit`];
  if (crossing && ["ok", "warming"].includes(status)) return ["warn", `likely to go ${crossing.direction} its limit`];
  return [{ ok: "ok", warming: "warn" }[status] ?? "bad", STATUSES[status] ?? "unreadable"];
}
