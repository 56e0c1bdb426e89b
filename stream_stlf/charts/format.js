// Numbers and times as text. A missing value is a dash.
const Format = (() => {
  "use strict";

  const style = (options) => new Intl.NumberFormat("en", options).format;
  const whole = style({ maximumFractionDigits: 0 });
  const fourDigits = style({ minimumSignificantDigits: 4, maximumSignificantDigits: 4 });
  const compact = style({ notation: "compact", maximumSignificantDigits: 6 });
  const exact = style({ maximumSignificantDigits: 8 });
  const defined =
    (format) =>
    (value, ...more) =>
      value == null ? "–" : format(value, ...more).replace(/^-/, "−");

  /** Loads come in any unit, from megawatt-hours of a flat to watts of a country. */
  const load = defined((value) => {
    const size = Math.abs(value);
    if (size === 0) return "0";
    if (size < 1e-4) return value.toExponential(2);
    return size >= 1e7 ? compact(Number(value.toPrecision(4))) : size >= 1000 ? whole(value) : fourDigits(value);
  });

  return {
    load,
    /** That of the meter which is being shown. */
    unit: null,
    amount: (value, unit = Format.unit) => (value == null || !unit ? load(value) : `${load(value)}\u00a0${unit}`),
    age(seconds) {
      const [size, name] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([each]) => seconds >= 2 * each) ?? [1, "s"];
      return `${Math.max(0, Math.floor(seconds / size))}\u00a0${name}`;
    },
    count: defined(whole),
    tick: defined((value) => (Math.abs(value) >= 1e5 ? compact(value) : exact(value + 0))),
    fixed: defined((value, digits) => value.toFixed(digits)),
    percent: defined((value, digits = 2) => `${Math.abs(value) >= 100 ? whole(value) : value.toFixed(digits)}%`),
    share: defined((value, digits = 0) => `${(100 * value).toFixed(digits)}%`),
    plural: (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`,

    /** How much smaller an error is than that of repeating last week's load. */
    skill(skill) {
      if (!Number.isFinite(skill)) return null;
      const percent = Math.round(100 * Math.abs(skill));
      return `${percent ? `${percent}% ${skill > 0 ? "better" : "worse"} than` : "as good as"} last week’s load`;
    },
  };
})();

/** A meter's local time, whatever the browser's own zone is. Stamps are seconds since 1970. */
class Clock {
  static #WEEKDAYS = "Sun Mon Tue Wed Thu Fri Sat".split(" ");
  static #MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
  static #known = new Map();
  #fixed = 0;
  #parts = null;

  static of(zone) {
    if (!Clock.#known.has(zone)) Clock.#known.set(zone, new Clock(zone ?? "UTC"));
    return Clock.#known.get(zone);
  }

  constructor(zone) {
    const offset = /^([+-])([01]?\d):?([0-5]\d)?$/.exec(zone);
    if (offset) {
      this.#fixed = (offset[1] === "-" ? -60 : 60) * (60 * offset[2] + Number(offset[3] ?? 0));
      this.name = this.offsetName(0);
      return;
    }
    try {
      const fields = ["year", "month", "day", "hour", "minute", "second"].map((field) => [field, "numeric"]);
      this.#parts = new Intl.DateTimeFormat("en", { ...Object.fromEntries(fields), hourCycle: "h23", timeZone: zone });
      this.name = zone;
    } catch {
      this.name = /^z$/i.test(zone) ? "UTC" : `UTC (this browser does not know ${zone})`;
    }
  }

  offset(stamp) {
    if (!this.#parts) return this.#fixed;
    const at = Object.fromEntries(this.#parts.formatToParts(stamp * 1000).map(({ type, value }) => [type, value]));
    return Date.UTC(at.year, at.month - 1, at.day, at.hour, at.minute, at.second) / 1000 - Math.floor(stamp);
  }

  offsetName(stamp) {
    const offset = this.offset(stamp);
    const size = new Date(Math.abs(offset) * 1000).toISOString().slice(11, 16);
    return offset ? `UTC${offset < 0 ? "−" : "+"}${size}` : "UTC";
  }

  /** `pattern` may hold the fields {weekday}, {day}, {month}, {year}, {time} and {zone}. */
  format(stamp, pattern = "{weekday} {day} {month}, {time}") {
    const local = new Date((stamp + this.offset(stamp)) * 1000);
    const fields = {
      weekday: Clock.#WEEKDAYS[local.getUTCDay()],
      day: local.getUTCDate(),
      month: Clock.#MONTHS[local.getUTCMonth()],
      year: local.getUTCFullYear(),
      time: local.toISOString().slice(11, 16),
      zone: pattern.includes("{zone}") && this.offsetName(stamp).replace(/([+−])0/, "$1").replace(":00", ""),
    };
    return pattern.replace(/{(\w+)}/g, (_, field) => fields[field]);
  }

  /** Up to about `most` stamps at round local times, each with its label. */
  ticks(from, to, most) {
    const [HOUR, DAY, MONTH] = [3600, 86400, 2629800];
    const steps = [[1, 2, 3, 6, 12].map((n) => n * HOUR), [1, 2, 3, 7, 14].map((n) => n * DAY)].flat();
    steps.push(...[1, 2, 3, 6, 12, 24, 60, 120].map((n) => n * MONTH));
    const step = steps.find((each) => (to - from) / each <= most) ?? 600 * MONTH;
    const locals = [];
    if (step < MONTH) {
      const monday = 4 * DAY;
      for (let at = Math.floor((from - DAY - monday) / step) * step + monday; at <= to + DAY; at += step)
        locals.push(at);
    } else {
      for (let month = 0; month * MONTH <= to + MONTH; month += step / MONTH) locals.push(Date.UTC(1970, month) / 1000);
    }
    return locals.flatMap((local) => {
      if (local < from - DAY) return [];
      const stamp = local - this.offset(local - this.offset(local));
      if (stamp < from || stamp > to || stamp + this.offset(stamp) !== local) return []; // The clock skipped it.
      const month = new Date(local * 1000).getUTCMonth() ? "{month}" : "{year}";
      const day = step < 7 * DAY ? "{weekday} {day}" : step < MONTH ? "{day} {month}" : month;
      return [[stamp, this.format(stamp, local % DAY ? "{time}" : day)]];
    });
  }
}
