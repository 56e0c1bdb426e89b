// The main chart: the past week with the forecasts issued for it, and the coming week with its band and peaks.
import { go, view } from "./address.js";
import { stampOf } from "./state.js";

const DAY = 86_400;
const SPANS = [
  [1, "±1 day"],
  [3, "±3 days"],
  [7, "±7 days"],
];
let plot, current;

/** The outer quantiles, or null if there is only one. */
export function bandOf({ quantiles }) {
  const levels = Object.keys(quantiles).sort((a, b) => a - b);
  const [low, high] = [levels[0], levels.at(-1)];
  return levels.length > 1 ? { low: quantiles[low], high: quantiles[high], share: high - low } : null;
}

/** The meter's limits: each one's `load`, and the field of its probabilities. */
export const limitsOf = (forecast) =>
  [
    { label: "Limit", field: "p_over", side: "Over", load: forecast.limit },
    { label: "Lower limit", field: "p_under", side: "Under", load: forecast.lower_limit },
  ].filter(({ load }) => load != null);

export function showTimeline(meter) {
  current = meter;
  const [{ forecast, history }, asked] = [meter, view()];
  const leads = Object.keys(history?.issued ?? {});
  const lead = leads.includes(asked.lead) ? asked.lead : "24h";
  const days = SPANS.find(([each]) => String(each) === asked.days)?.[0] ?? (innerWidth < 760 ? 1 : 7);
  const { series, data } = columns(forecast, history, lead);
  const [origin, stamps, [from, to] = []] = [stampOf(forecast.origin), data[0], asked.zoom?.split("_").map(Number)];
  const isZoomed = from < to && to > stamps[0]; // The feed may have moved past it.
  Dom.choice("lead", leads.map((each) => [each, each]), lead, (lead) => go({ lead }));
  Dom.choice("span", SPANS, isZoomed ? null : days, (days) => go({ days, zoom: null }));

  const zoomed = (span) => go({ zoom: span?.map(Math.round).join("_") ?? null });
  const options = { subject: "load", series, x: { clock: Clock.of(forecast.timezone) }, under, over, zoomed };
  plot = Plot.into("timeline", options, data);
  plot.show(isZoomed ? [from, to] : [Math.max(stamps[0], origin - days * DAY), origin + days * DAY]);
}

/** The two documents are read a moment apart, so they are joined by stamp and not end to end. */
function columns(forecast, history, lead) {
  const stampsOf = (document, length) =>
    Array.from({ length }, (_, at) => stampOf(document.start) + at * 60 * document.interval_minutes);
  const ahead = stampsOf(forecast, forecast.forecast.length);
  const past = history ? stampsOf(history, history.load.length) : [];
  const stamps = [...new Set([...past, ...ahead])].sort((a, b) => a - b);
  const spread = (own, values = []) => {
    const byStamp = new Map(own.map((stamp, at) => [stamp, values[at]]));
    return stamps.map((stamp) => byStamp.get(stamp) ?? null);
  };
  const band = bandOf(forecast);
  const loads = (flagged) => history?.load.map((load, at) => (Boolean(history.flags[at]) === flagged ? load : null));
  const withFlag = (load, at) => `${Format.amount(load)}, ${current.history.flags[at]}`;
  const withChance = (field, side) => (load, at) => {
    const chance = current.forecast[field]?.[placeOf(current.forecast, 1000 * plot.data[0][at])];
    return chance == null ? Format.amount(load) : `${Format.amount(load)}, ${Format.share(chance)} ${side.toLowerCase()}`;
  };
  const parts = [
    [{ label: `Forecast ${lead} before`, color: "issued", width: 1.5 }, spread(past, history?.issued[lead])],
    [{ label: "Load", color: "load", width: 1.5 }, spread(past, loads(false))],
    [{ label: "Forecast", color: "forecast", width: 1.9 }, spread(ahead, forecast.forecast)],
    band && [
      { label: `${Format.share(band.share)} band`, color: "band", kind: "band" },
      spread(ahead, band.low),
      spread(ahead, band.high),
    ],
    [{ label: "Flagged", color: "bad", kind: "dots", format: withFlag }, spread(past, loads(true))],
    ...limitsOf(forecast).map(({ label, field, side, load }) => [
      { label, color: "bad", kind: "dashed", width: 1.25, format: withChance(field, side) },
      stamps.map(() => load),
    ]),
  ].filter(Boolean);
  return { series: parts.map(([series]) => series), data: [stamps, ...parts.flatMap(([, ...values]) => values)] };
}

function under(pen) {
  const { forecast, history } = current;
  const half = 30 * forecast.interval_minutes;
  const now = pen.x(stampOf(forecast.origin) + half);
  pen.shade(now, pen.right, "ahead");
  history?.flags.forEach((flag, at) => {
    const stamp = stampOf(history.start) + 2 * half * at;
    if (flag === "gap") pen.shade(Math.round(pen.x(stamp - half)), Math.round(pen.x(stamp + half)), "gap");
  });
  if (pen.holds(now)) pen.line(now, pen.top, now, pen.bottom, "muted");
}

function over(pen) {
  const { forecast } = current;
  if (!pen.chart.series[3].show) return;
  const roomy = pen.x(DAY) - pen.x(0) > 44;
  // The hours that are left of a day count as a peak only if they stand comparison with whole days.
  const lowest = Math.min(...forecast.peaks.filter((peak) => peak.complete).map((peak) => peak.load));
  const high = bandOf(forecast)?.high ?? forecast.forecast;
  for (const { timestamp, load } of forecast.peaks) {
    const [x, y] = [pen.x(stampOf(timestamp)), pen.y(load)];
    if (!pen.holds(x) || load < lowest) continue;
    pen.dots([[x, y]], 4.5, "card");
    pen.dots([[x, y]], 3, "forecast");
    const top = Math.min(y, pen.y(high[placeOf(forecast, timestamp)]));
    if (roomy) pen.text(Format.load(load), Math.min(x, pen.right - 8), Math.max(top - 7, 11), "forecast");
  }
}

/** Where the forecast's arrays have this time. */
export const placeOf = (forecast, time) => (stampOf(time) - stampOf(forecast.start)) / (60 * forecast.interval_minutes);
