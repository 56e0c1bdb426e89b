// One meter: its headline figures, and the cards around the chart.
import { go, view } from "./address.js";
import { showSchedule } from "./schedule.js";
import { beyondText, chance, crossingText, stampOf, stateOf } from "./state.js";
import { bandOf, limitsOf, placeOf, showTimeline } from "./timeline.js";

const { el, byId, fill, table, tile } = Dom;
const EVENTS = {
  gap: "Gaps",
  spike: "Spikes",
  dropout: "Dropouts",
  stuck: "Stuck",
  level_change: "Level changes",
  drift: "Drifts",
  member_dropped: "Members dropped",
};
const NOTICES = {
  warming: "This meter is still warming up: its forecast rests on little history.",
  fallback: "This is a fallback forecast: the meter looks dead, or none of its learning models is usable.",
};
const RECENT_FLAGS = 3;

byId("measure").append(...Object.entries(Words.measures).map(([value, { label }]) => el("option", { value }, label)));
byId("measure").onchange = ({ target }) => go({ measure: target.value });

/** What changes with the clock alone. */
export function showAge({ forecast, age }) {
  const [clock, [state, text]] = [Clock.of(forecast.timezone), stateOf({ ...forecast, ...age })];
  const newest = clock.format(stampOf(forecast.origin), "{weekday} {day} {month} {year}, {time}");
  const facts = [
    `Read up to ${newest}${age.age_seconds == null ? "" : `, which arrived ${Format.age(age.age_seconds)} ago`}`,
    `every ${forecast.interval_minutes} minutes`,
    `times in ${clock.name}`,
    forecast.share != null && `${Format.share(forecast.share)} of this total was really read`,
  ];
  fill("meter-status", el("span.pill", { "data-state": state }, text));
  fill("meter-facts", facts.filter(Boolean).join(" · "));
  const alarms = [
    age.stale && `This forecast is stale: no new reading has arrived for ${Format.age(age.age_seconds)}.`,
    forecast.beyond && `The last load was ${beyondText(forecast)}.`,
    forecast.crossing && `Likely ${crossingText(forecast)}: ${Format.share(forecast.crossing.probability)} by the end of that day.`,
  ].filter(Boolean);
  byId("alarms").hidden = !alarms.length;
  fill("alarms", alarms.map((alarm) => el("li", alarm)));
}

/** `history` is null if it could not be read; `problem` then says why. */
export function showMeter(meter) {
  const { forecast, history, problem } = meter;
  const errors = meter.errors?.errors ?? {};
  const clock = Clock.of(forecast.timezone);
  Format.unit = forecast.unit ?? null;
  fill("meter-name", forecast.meter);
  showAge(meter);
  const notice = problem ? `The past week cannot be shown: ${problem}.` : NOTICES[forecast.status];
  byId("notice").hidden = !notice;
  fill("notice", notice);
  const warnings = forecast.warnings ?? [];
  byId("warnings").hidden = !warnings.length;
  fill(
    "warnings",
    warnings.map(({ code, message }) => el("li", el("b", eventName(code)), ` ${message}`)),
  );
  fill("tiles", latestTile(history, clock), peakTile(forecast, clock), riskTile(forecast), errorTiles(errors, forecast));
  showSchedule(meter);
  showTimeline(meter);
  showExplanation(meter);
  fill("peaks", peaks(forecast, clock));
  const measure = (byId("measure").value = Object.hasOwn(Words.measures, view().measure) ? view().measure : "wape");
  const day = (date) => Clock.of("UTC").format(stampOf(date), "{day} {month} {year}");
  fill("errors-note", meter.errors?.from ? `From ${day(meter.errors.from)} to ${day(meter.errors.until)}` : "Over the last 4 to 5 weeks");
  fill("errors", errorTable(errors, measure));
  fill("errors-words", Words.aboutMeasures([measure]), "The best at each lead is in bold.");
  fill("model-words", Words.aboutModels(Object.keys(errors)));
  fill("weights", weights(forecast.weights));
  fill("quality", history ? quality(history, clock) : el("p.note", "Not available."));
}

/** `explanation` is undefined until it is asked for, and null if it could not be had. */
function showExplanation({ explanation }) {
  const notes = {
    regression: "The usual profile, and what each cause adds to it",
    naive: "This meter is only days old, so its last loads stand in for its usual profile",
  };
  byId("explain").setAttribute("aria-pressed", Boolean(view().explain));
  byId("why-charts").hidden = !explanation;
  fill("why-note", explanation === null ? "Not available." : notes[explanation?.basis ?? "regression"]);
  if (explanation) plotParts("why", explanation);
}

function eventName(code) {
  return EVENTS[code] ?? code[0].toUpperCase() + code.slice(1).replaceAll("_", " ");
}

function latestTile(history, clock) {
  const at = history?.load.findLastIndex((load) => load != null) ?? -1;
  if (at < 0) return tile("Latest load", "–", "no reading to show");
  const time = clock.format(stampOf(history.start) + at * 60 * history.interval_minutes, "{weekday} {time}");
  const temperature = history.weather.temperature?.[at];
  const weather = temperature != null && `${Format.fixed(temperature, 1)} °C`;
  return tile(
    "Latest load",
    Format.amount(history.load[at]),
    [time, weather, history.flags[at]].filter(Boolean).join(" · "),
  );
}

function peakTile(forecast, clock) {
  const day = forecast.forecast.slice(0, 1440 / forecast.interval_minutes);
  const peak = Math.max(...day);
  const stamp = stampOf(forecast.start) + day.indexOf(peak) * 60 * forecast.interval_minutes;
  return tile("Peak, next 24 hours", Format.amount(peak), clock.format(stamp, "{weekday} {time} {zone}"));
}

function riskTile(forecast) {
  const limits = limitsOf(forecast).map(({ side, load }) => `${side.toLowerCase()} ${Format.amount(load)}`);
  const day = [chance(forecast.risk), ` within 24 hours, of going ${limits.join(" or ")}`];
  return forecast.week_risk != null && tile("Risk this week", chance(forecast.week_risk), day);
}

/** At the lead that ranks the fleet: a day ahead, or the nearest to it. */
function errorTiles(errors, forecast) {
  const minutes = (lead) => (lead === "day-ahead" ? Infinity : parseInt(lead, 10) * (lead.endsWith("h") ? 60 : 1));
  const distance = (lead) => Math.abs(minutes(lead) - 1440);
  const lead = Object.keys(errors.blend ?? {}).sort((a, b) => distance(a) - distance(b))[0];
  const [blend, naive, band] = [errors.blend?.[lead], errors.naive?.[lead], bandOf(forecast)];
  const skill = blend?.count && naive?.mae ? Format.skill(1 - blend.mae / naive.mae) : null;
  const scored = blend?.count ? `over ${Format.plural(blend.count, "forecast")}` : "not scored yet";
  const aim = band ? `${lead ? `${lead} ahead, ` : ""}aiming at ${Format.share(band.share)}` : "no band is published";
  return [
    tile(lead ? `Error ${lead} ahead (WAPE)` : "Error (WAPE)", Format.percent(blend?.wape), skill ?? scored),
    tile("Loads inside the band", Format.share(blend?.coverage), aim),
  ];
}

function peaks(forecast, clock) {
  const band = bandOf(forecast);
  const days = forecast.peaks.map((peak) => {
    const at = placeOf(forecast, peak.timestamp);
    return {
      ...peak,
      stamp: stampOf(peak.timestamp),
      low: band?.low[at] ?? peak.load,
      high: band?.high[at] ?? peak.load,
    };
  });
  const [least, most] = [Math.min(...days.map(({ low }) => low)), Math.max(...days.map(({ high }) => high))];
  const share = (load) => (most > least ? (load - least) / (most - least) : 0.5);
  const limits = limitsOf(forecast);
  const rows = days.map(({ stamp, load, low, high, complete, ...day }) => [
    [
      clock.format(stamp, "{weekday} {day} {month}"),
      !complete && el("span.note", { title: "Only a part of this day lies in the forecast" }, " (part)"),
    ],
    clock.format(stamp, "{time}"),
    el("b", Format.load(load)),
    Dom.bar(share(high), complete ? "forecast" : "naive", share(low)),
    band && el("span.note", `${Format.load(low)} to ${Format.load(high)}`),
    ...limits.map(({ field }) => chance(day[field])),
  ]);
  return table(["Day", "Time", ["Peak", Format.unit && `, ${Format.unit}`], "", band && "Band", ...limits.map(({ side }) => side)], rows);
}

function errorTable(errors, measure) {
  const [models, leads] = [Object.keys(errors), Object.keys(errors.blend ?? {})];
  if (!leads.length) return el("p.note", "No lead is scored for this meter.");
  const valuesAt = (lead) => models.map((model) => errors[model][lead]).filter((each) => !("blend_mae" in each)).map((each) => each[measure]).filter((value) => value != null);
  const cell = (model, lead) => {
    const { [measure]: value, [`blend_${measure}`]: ours, count } = errors[model][lead];
    const badness = (each) => (measure === "r" ? -each : Math.abs(each));
    const isBest = badness(value) === Math.min(...valuesAt(lead).map(badness));
    // An outside source may have forecast other intervals, so it is only compared with ours on the same ones.
    if ("blend_mae" in errors[model][lead]) {
      const beside = ours != null && el("div.note", `ours ${Words.measures[measure].format(ours)} on these ${Format.count(count)}`);
      return [Words.measures[measure].format(value), beside];
    }
    return el(isBest ? "b" : "span", { title: Format.plural(count, "forecast") }, Words.measures[measure].format(value));
  };
  const row = (model) => [Dom.modelName(model, models), ...leads.map((lead) => cell(model, lead))];
  const coverage = leads.map((lead) => Format.share(errors.blend[lead].coverage));
  const members = models.filter((model) => model !== "blend");
  return table(
    ["Model", ...leads],
    [row("blend"), ...members.map(row), [el("span.note", "Inside the band"), ...coverage]],
  );
}

function weights(byLead) {
  const members = Object.keys(Object.values(byLead)[0] ?? {});
  const part = ([member, weight]) => {
    const look = { "--share": weight, "--color": `var(--${Dom.modelColor(member, members)})` };
    return (
      weight >= 0.005 &&
      el("span", { ...look, title: `${member} ${Format.share(weight)}` }, weight >= 0.12 && Format.share(weight))
    );
  };
  const rows = Object.entries(byLead).map(([lead, shares]) => {
    const spoken = Object.entries(shares).map(([member, weight]) => `${member} ${Format.share(weight)}`);
    return [
      el("span.note", lead),
      el("div.stack", { role: "img", "aria-label": spoken.join(", ") }, Object.entries(shares).map(part)),
    ];
  });
  return [
    el("div.stacks", rows),
    el(
      "div.legend",
      members.map((member) => el("span", Dom.modelName(member, members))),
    ),
  ];
}

function quality(history, clock) {
  const runs = [];
  history.flags.forEach((flag, at) => {
    if (flag && flag === history.flags[at - 1]) runs.at(-1).length += 1;
    else if (flag)
      runs.push({ flag, at, length: 1, stamp: stampOf(history.start) + at * 60 * history.interval_minutes });
  });
  const counts = Object.entries(history.counts).filter(([event, count]) => count || event in EVENTS).map(([event, count]) =>
    el(count ? "div" : "div.none", el("dt.note", eventName(event)), el("dd", Format.count(count))),
  );
  const [{ length }, clean] = [history.flags, history.flags.filter((flag) => !flag).length];
  const mark = (run) => el("span", { "--from": run.at / length, "--to": (run.at + run.length) / length });
  const rows = runs.slice(-RECENT_FLAGS).reverse();
  const row = ({ flag, stamp, length }) => [[Dom.swatch("bad"), flag], clock.format(stamp), Format.count(length)];
  return [
    el("dl.counts", counts),
    el("p.note", `Past week: ${Format.count(clean)} of ${Format.plural(length, "interval")} read without a flag`),
    el("div.week", runs.map(mark)),
    runs.length > 0 && table(["Flag", "From", "Intervals"], rows.map(row)),
    runs.length > RECENT_FLAGS && el("p.note", `and ${runs.length - RECENT_FLAGS} earlier`),
  ];
}
