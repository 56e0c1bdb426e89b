/** Draw an explanation in the element `id`: the forecast over its usual profile. What lies between them goes into
 * `id`-parts, and the parts at the week's peak into `id`-peak. */
function plotParts(id, explanation) {
  const { meter: subject, start, interval_minutes: minutes, timezone, forecast, parts, peak } = explanation;
  const stamps = forecast.map((_, at) => Date.parse(start) / 1000 + at * 60 * minutes);
  const x = { clock: Clock.of(timezone) };
  const sums = [
    { label: "Usual profile", color: "naive", width: 1.5 },
    { label: "Forecast", color: "forecast", width: 1.9 },
  ];
  Plot.into(id, { subject, series: sums, x }, [stamps, parts.profile, forecast]);

  const valuesOf = (name) => parts[name] ?? explanation[name];
  const added = [
    { name: "holidays", label: "Holidays and events", color: "member-2" },
    { name: "of_effects", label: "of which known effects", color: "member-6", kind: "dashed" },
    { name: "weather", label: "Weather", color: "member-1" },
    { name: "of_sun", label: "of which sun", color: "member-4", kind: "dashed" },
    { name: "of_wind", label: "of which wind", color: "member-5", kind: "dashed" },
    { name: "inputs", label: "Inputs", color: "member-3" },
    { name: "recent", label: "Recent behaviour", color: "member-0" },
  ].filter(({ name }) => name === "recent" || valuesOf(name).some(Boolean));
  const under = (pen) =>
    pen.top < pen.y(0) && pen.y(0) < pen.bottom && pen.line(pen.left, pen.y(0), pen.right, pen.y(0), "muted");
  const data = [stamps, ...added.map(({ name }) => valuesOf(name))];
  Plot.into(`${id}-parts`, { subject, series: added, x, y: { zero: true }, under }, data);

  const signed = (value) => (value > 0 ? "+" : "") + Format.amount(Math.abs(value) < 1e-4 * Math.abs(peak.forecast) ? 0 : value);
  const rows = added.map(({ name, label, kind }) =>
    [label, signed(peak.parts[name] ?? peak[name])].map((text) => Dom.el(kind ? "span.note" : "span", text)),
  );
  const total = ["Forecast", Format.amount(peak.forecast)].map((text) => Dom.el("b", text));
  const when = x.clock.format(Date.parse(peak.timestamp) / 1000, "{weekday} {day} {month}, {time} {zone}");
  const profile = ["Usual profile", Format.amount(peak.parts.profile)];
  Dom.fill(`${id}-peak`, Dom.table(["At the week’s peak", when], [profile, ...rows, total]));
}
