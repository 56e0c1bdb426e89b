// The frozen schedules, the newest first, in the meter's local time.
import { go, view } from "./address.js";
import { chance, stampOf } from "./state.js";
import { bandOf } from "./timeline.js";

const { el, byId, fill, table } = Dom;
const DAY = 86_400;

export function showSchedule({ schedule, forecast }) {
  byId("schedule-card").hidden = !schedule;
  if (!schedule) return;
  const [days, clock] = [[schedule, ...schedule.earlier], Clock.of(schedule.timezone)];
  const day = days.find(({ date }) => date === view().date) ?? schedule;
  // In a replay, today is the day of the last reading.
  const [now, origin] = [Date.now() / 1000, stampOf(forecast.origin)];
  const moment = now - origin < 7 * DAY ? now : origin;
  const today = Math.floor((moment + clock.offset(moment)) / DAY);
  const nameOf = ({ date }) => {
    const word = { 1: "Tomorrow, ", 0: "Today, " }[stampOf(date) / DAY - today] ?? "";
    return word + Clock.of("UTC").format(stampOf(date), "{weekday} {day} {month} {year}");
  };
  fill("schedule-date", days.map((each) => el("option", { value: each.date }, nameOf(each))));
  byId("schedule-date").value = byId("schedule-download").dataset.date = day.date;
  byId("schedule-date").onchange = ({ target }) => go({ date: target.value === schedule.date ? null : target.value });

  const at = (time) => clock.format(stampOf(time), "{weekday} {day} {month}, {time} {zone}");
  const frozen = day.frozen_at ? `Frozen on ${at(day.frozen_at)}` : `Made in hindsight, as at the gate of ${at(day.gate)}`;
  fill("schedule-note", `${frozen}, from readings up to ${at(day.origin)}. It never changes.`);
  const band = bandOf(day);
  const sides = [["p_over", "Over"], ["p_under", "Under"]].filter(([field]) => day[field]);
  const rows = day.forecast.map((load, k) => [
    clock.format(stampOf(day.start) + k * 60 * day.interval_minutes, "{time}"),
    el("b", Format.load(load)),
    band && el("span.note", `${Format.load(band.low[k])} to ${Format.load(band.high[k])}`),
    ...sides.map(([field]) => chance(day[field][k])),
  ]);
  const headings = ["From", ["Forecast", Format.unit && `, ${Format.unit}`], band && `${Format.share(band.share)} band`];
  fill("schedule", table([...headings, ...sides.map(([, side]) => side)], rows));
}
