// The report's charts, from the figures that figures.py has put into the document.
(() => {
  "use strict";

  const { el, byId, fill, table, tile } = Dom;
  const DAY = 86_400;
  const SPANS = [
    [7, "Week"],
    [28, "4 weeks"],
    [Infinity, "All"],
  ];
  const WEEKDAYS = "Mon Tue Wed Thu Fri Sat Sun".split(" ");
  const MEASURES = { count: { label: "Forecasts", format: Format.count }, ...Words.measures };
  const figures = JSON.parse(byId("figures").textContent);
  const { leads, models } = figures;
  const charted = figures.meters.filter((meter) => meter.charts);
  const many = figures.meter_count > 1;
  const percentAxis = { zero: true, format: (value) => `${Format.tick(value)}%` };
  // Stamps that are already on the local clock are shown as they are.
  const local = Clock.of("UTC");
  const date = (clock, stamp) => clock.format(stamp, "{day} {month} {year}");
  const blendAt = (lead) => figures.errors[lead].find(({ model }) => model === "blend");
  /** The figures of the chosen meter, or of them all. */
  const judged = () => (view.isOwn ? view.meter.judged : figures);
  const compared = (lead, name, of = judged()) => of.comparison[lead].models.find(({ model }) => model === name);
  const scored = leads.map((_, lead) => lead).filter((lead) => blendAt(lead).count);
  const view = {
    lead: scored.includes(figures.main_lead) ? figures.main_lead : scored[0],
    meter: charted.find((meter) => meter.typical),
    days: innerWidth < 760 ? 7 : 28,
    span: null,
    isOwn: false,
  };

  function change(changes) {
    Object.assign(view, changes);
    Dom.choice(
      "lead",
      scored.map((lead) => [lead, leads[lead]]),
      view.lead,
      (lead) => change({ lead }),
    );
    const scopes = [[true, "This meter"], [false, "All meters"]];
    Dom.choice("scope", scopes, view.isOwn, (isOwn) => change({ isOwn }));
    const whose = view.isOwn ? ["for ", el("bdi", view.meter.meter)] : `over all ${Format.count(figures.meter_count)} meters`;
    fill("models-title", "The models", many && [view.isOwn ? " " : ", ", whose]);
    Format.unit = view.meter.unit;
    for (const show of [meterCharts, worstDays]) show();
    Format.unit = figures.unit;
    for (const show of [tiles, ranking, byLead, byTime, calibration, alarms, measures, meters]) show();
    Format.unit = view.meter.unit;
  }

  function tiles() {
    const [blend, naive, { aim }] = [blendAt(view.lead), compared(view.lead, "naive", figures), figures.calibration[view.lead]];
    const skill = Format.skill(1 - 1 / naive?.relative);
    fill(
      "tiles",
      tile(
        `WAPE ${leads[view.lead]} ahead${many ? ", all meters" : ""}`,
        Format.percent(blend.wape),
        skill ?? `over ${Format.plural(blend.count, "forecast")}`,
      ),
      tile("Mean absolute error", Format.amount(blend.mae), `RMSE ${Format.amount(blend.rmse)}${Format.unit ? "" : ", in the load’s unit"}`),
      tile(
        "Error at the daily peaks",
        Format.percent(blend.peak_mape),
        `MAPE over all hours ${Format.percent(blend.mape)}`,
      ),
      tile(
        "Loads inside the band",
        Format.share(blend.coverage, 1),
        aim ? `aiming at ${Format.share(aim)}` : "no band was issued",
      ),
    );
  }

  function meterCharts() {
    const { meter, timezone, charts, measures: byLead } = view.meter;
    const [clock, found] = [Clock.of(timezone), byLead[view.lead]];
    const atLead = (values, like) => values[view.lead] ?? like.map(() => null);
    byId("meter").value = charted.indexOf(view.meter);
    fill(
      "meter-title",
      many
        ? ["The forecasts for ", el("bdi", meter), view.meter.typical && el("span.note", " a middling meter")]
        : "The forecasts",
    );

    const forecast = atLead(charts.forecast, charts.actual);
    const band = charts.band ? [atLead(charts.band.low, forecast), atLead(charts.band.high, forecast)] : [];
    const lines = [
      { label: "Actual", color: "load", width: 1.25 },
      { label: "Forecast", color: "forecast", width: 1.5 },
    ];
    const shaded = charts.band
      ? [{ label: `${Format.share(charts.band.share)} band`, color: "band", kind: "band" }]
      : [];
    const limits = Object.values(charts.limits);
    const dashed = limits.map((load) => ({ label: `Limit ${Format.amount(load)}`, color: "bad", kind: "dashed" }));
    const options = {
      series: [...lines, ...shaded, ...dashed],
      x: { clock },
      zoomed: (span) => look(span ? { span, days: null } : { span, days: Infinity }),
    };
    const interval = charts.steps.slice(1).reduce((least, step) => Math.min(least, step), Infinity);
    let stamp = 0;
    const stamps = charts.steps.map((step) => (stamp += step));
    Plot.into("series", options, withGaps([stamps, charts.actual, forecast, ...band, ...limits.map((load) => stamps.map(() => load))], interval));
    look({});

    const { peaks } = charts;
    fill(
      "peaks-note",
      `Each day’s highest load, and the forecast for that moment: ${Format.percent(found.peak_mape)} off on average`,
    );
    const series = lines.map((line) => (peaks.stamps.length > 90 ? { ...line, width: 1 } : line));
    const data = withGaps([peaks.stamps, peaks.actual, atLead(peaks.forecast, peaks.actual)], 2.1 * DAY);
    const plot = Plot.into("peaks", { series, x: { clock }, zoomed: (span) => plot.show(span ?? whole) }, data);
    const whole = [peaks.stamps[0] - DAY / 2, peaks.stamps.at(-1) + DAY / 2];
    plot.show(whole);

    fill("scatter-note", el("b", `R = ${Format.fixed(found.r, 4)}`), ` over ${Format.plural(found.count, "forecast")}`);
    scatter(charts.actual.map((load, at) => [load, forecast[at]]).filter(([, value]) => value != null));

    byId("why-card").hidden = !charts.explanation;
    if (charts.explanation) plotParts("why", charts.explanation);
  }

  /** A row of nulls wherever stamps lie more than `longest` apart, so that no line crosses a gap. */
  function withGaps(columns, longest) {
    const [stamps, data] = [columns[0], columns.map(() => [])];
    stamps.forEach((stamp, at) => {
      if (stamp - stamps[at - 1] > longest)
        data.forEach((column, k) => column.push(k ? null : stamps[at - 1] + longest));
      data.forEach((column, k) => column.push(columns[k][at]));
    });
    return data;
  }

  /** Move the window of the main chart. */
  function look(changes) {
    Object.assign(view, changes);
    const { plot } = byId("series");
    const [first, last] = [plot.data[0][0], Math.max(plot.data[0].at(-1), plot.data[0][0] + 3600)];
    const length = Math.min(last - first, view.days ? view.days * DAY : view.span[1] - view.span[0]);
    const to = Math.max(first + length, Math.min(last, view.span?.[1] ?? last));
    plot.show((view.span = [to - length, to]));
    Dom.choice("span", SPANS, view.days, (days) => look({ days }));
    for (const [id, by, stuck] of [
      ["earlier", -length, to - length <= first],
      ["later", length, to >= last],
    ]) {
      byId(id).onclick = () => look({ span: view.span.map((stamp) => stamp + by) });
      byId(id).disabled = stuck;
    }
    const clock = Clock.of(view.meter.timezone);
    const kept =
      view.meter.charts.trimmed &&
      ` To keep this file small, this chart and the scatter start on ${date(clock, first)}.`;
    fill("series-note", `${date(clock, to - length)} to ${date(clock, to)}, in ${clock.name}. Drag to zoom.`, kept);
  }

  function worstDays() {
    const clock = Clock.of(view.meter.timezone);
    const open = (stamp) => () => {
      look({ span: [stamp - DAY, stamp + 2 * DAY], days: null });
      byId("series").scrollIntoView({ behavior: "smooth", block: "center" });
    };
    const rows = view.meter.charts.worst_days[view.lead].map(({ stamp, mae, wape, bias }) => [
      el("button", { type: "button", onclick: open(stamp) }, clock.format(stamp, "{weekday} {day} {month} {year}")),
      Format.amount(mae),
      Format.percent(wape, 1),
      bias == null ? "–" : `${Format.percent(Math.abs(bias), 1)} too ${bias > 0 ? "high" : "low"}`,
    ]);
    fill("worst-days", table(["Day", "MAE", "WAPE", "In all"], rows));
  }

  /** At the chosen lead, and for the schedule. */
  function alarms() {
    const shown = (rows) => rows.filter(({ lead, lead_minutes: minutes }) => lead === leads[view.lead] || !minutes);
    const name = ({ direction, lead, lead_minutes: minutes }) => `${direction}, ${minutes ? lead : "schedule"}`;
    const counts = (row) => [row.hits, row.misses, row.false_alarms].map((count) => Format.count(count));
    const record = shown(judged().alarms).map((row) => [name(row), Format.share(row.threshold), ...counts(row)]);
    const truth = shown(judged().reliability).map((row) => [
      name(row),
      `${Format.share(row.from)} to ${Format.share(row.to)}`,
      Format.count(row.count),
      Format.share(row.probability, 1),
      el("b", Format.share(row.observed, 1)),
    ]);
    byId("alarms-card").hidden = byId("reliability-card").hidden = !record.length;
    fill("alarms", table(["Limit", "Alarm from", "Hits", "Misses", "False alarms"], record));
    fill("reliability", table(["Limit", "Probability", "Intervals", "Said", "Crossed"], truth));
  }

  function scatter(points) {
    const values = Float64Array.from(points.flat()).sort();
    const [least, most] = values.length ? uPlot.rangeNum(values[0], values.at(-1), 0.05, true) : [0, 1];
    const over = (pen) => {
      const sparse = points.length < 1500;
      pen.dots(
        points.map(([x, y]) => [pen.x(x), pen.y(y)]),
        sparse ? 2.2 : 1.3,
        "cloud",
      );
      pen.line(pen.x(least), pen.y(least), pen.x(most), pen.y(most), "load");
    };
    const range = () => [least, most];
    const options = { series: [{ color: "forecast" }], x: { range }, y: { range }, over, cursor: false };
    Plot.into("scatter", options, [
      [least, most],
      [null, null],
    ]);
  }

  function ranking() {
    const { count, models: ranked } = judged().comparison[view.lead];
    const worst = Math.max(...ranked.map(({ relative }) => relative ?? 0));
    const against = (relative) =>
      relative == null ? "–" : `${relative >= 1 ? "+" : ""}${Format.fixed(100 * (relative - 1), 1)}%`;
    const rows = ranked.map(({ model, wape, relative }, at) => [
      [el("span.note", `${at + 1}\u2003`), Dom.modelName(model, models)],
      Dom.bar(relative / worst, Dom.modelColor(model, models)),
      el("b", Format.percent(wape)),
      model === "blend" ? "" : el("span.note", against(relative)),
    ]);
    fill("ranking-note", `On the ${Format.plural(count, "interval")} that every model forecast`);
    fill("ranking", table(["Model", "", "WAPE", "Against the blend"], rows));
  }

  function byLead() {
    const series = models.map((model) => {
      const color = Dom.modelColor(model, models);
      return { label: model, color, width: model === "blend" ? 2.75 : 1.4, markers: true, format: Format.percent };
    });
    const data = models.map((model) => scored.map((lead) => compared(lead, model)?.wape ?? null));
    // One member that runs away at a long lead would flatten all the others.
    const tops = data.map((values) => Math.max(...values)).sort((a, b) => a - b);
    const top = Math.min(tops.at(-1), 1.6 * Math.max(tops[tops.length >> 1], ...data.at(-1)));
    fill("by-lead-note", top < tops.at(-1) && ". Some run off the top.");
    const y = { ...percentAxis, range: () => [0, 1.08 * top || 1] };
    Plot.into("by-lead", { series, x: { labels: scored.map((lead) => leads[lead]) }, y }, [
      [...scored.keys()],
      ...data,
    ]);
  }

  function byTime() {
    const hours = Array.from({ length: 24 }, (_, hour) => String(hour).padStart(2, "0"));
    const shown = [
      { label: "blend", color: "forecast", kind: "bars", format: Format.percent },
      { label: "naive", color: "naive", kind: "dashed", markers: true, format: Format.percent },
    ].filter(({ label }) => compared(view.lead, label));
    const charts = [
      ["by-hour", "by_hour", hours, (hour) => `${hours[hour]}:00 to ${hours[hour]}:59`],
      ["by-weekday", "by_weekday", WEEKDAYS],
    ];
    for (const [id, field, labels, title] of charts) {
      const data = shown.map(({ label }) => judged().times[view.lead][label][field]);
      Plot.into(id, { series: shown, x: { labels, title }, y: percentAxis }, [[...labels.keys()], ...data]);
    }
  }

  function calibration() {
    const { levels, aim, weeks, inside } = judged().calibration[view.lead];
    const cell = (lead, text) => (lead === view.lead ? el("b", text) : text);
    const row = (name, level, share) => [
      name,
      Format.share(level, 1),
      ...scored.map((lead) => cell(lead, Format.share(share(lead), 1))),
    ];
    const under = (level) => (lead) => judged().calibration[lead].levels.find((each) => each.level === level)?.under;
    const rows = levels.map(({ level }) => row(`≤ quantile ${level}`, level, under(level)));
    if (aim) rows.push(row("Inside the band", aim, (lead) => judged().calibration[lead].coverage));
    fill("calibration", table(["Loads", "Aim", ...scored.map((lead) => leads[lead])], rows));

    byId("coverage-card").hidden = !weeks.length;
    if (!weeks.length) return;
    const format = (share) => Format.share(share);
    const series = [
      { label: "Inside the band", color: "forecast", markers: weeks.length < 30, format },
      { label: "Aim", color: "naive", kind: "dashed", format },
    ];
    const x = { clock: local, title: (stamp) => `The week from ${date(local, stamp)}` };
    const data = withGaps([weeks, inside, weeks.map(() => aim)], 7 * DAY);
    const plot = Plot.into("coverage", { series, x, y: { range: () => [0, 1], format } }, data);
    plot.show([weeks[0] - 3 * DAY, weeks.at(-1) + 3 * DAY]);
  }

  const titles = Object.values(MEASURES).map(({ label }) => label);
  const cells = (found) => Object.entries(MEASURES).map(([name, { format }]) => format(found[name]));

  function measures() {
    const rows = figures.errors[view.lead].map((row) => [
      Dom.modelName(row.model, models),
      ...cells(row),
      Format.load(row.pinball),
    ]);
    const named = ({ model }) => (model === "schedule" ? "day-ahead schedule" : `${model}, at the gate`);
    const frozen = figures.schedules.map((row) => [named(row), ...cells(row), Format.load(row.pinball)]);
    fill("measures", table(["Model", ...titles, "Pinball"], [rows.pop(), ...rows, ...frozen]));
  }

  function meters() {
    byId("meters-card").hidden = !many;
    const open = (meter) => () => {
      change({ meter, isOwn: true });
      byId("meter-title").parentNode.scrollIntoView({ behavior: "smooth" });
    };
    const worst = Math.max(...figures.meters.map((meter) => meter.measures[view.lead].wape ?? 0));
    const rows = figures.meters.map((meter) => {
      const [name, found] = [el("bdi", meter.meter), meter.measures[view.lead]];
      Format.unit = meter.unit;
      return [
        meter.charts ? el("button", { type: "button", onclick: open(meter) }, name) : name,
        Dom.bar(found.wape / worst, "forecast"),
        ...cells(found),
      ];
    });
    const cut =
      figures.meters.length < figures.meter_count &&
      ` ${Format.count(figures.meters.length)} of the meters are listed.`;
    const some =
      charted.length < figures.meters.length &&
      ` ${charted.length} have charts: the worst, and a spread of the others.`;
    fill("meters-note", `Worst first, by WAPE ${leads[figures.main_lead]} ahead.`, cut, some);
    fill("meters", table(["Meter", "", ...titles], rows));
  }

  const period = figures.span && `${date(local, figures.span[0])} to ${date(local, figures.span[1])}`;
  const members = `a blend of ${models.filter((model) => model !== "blend").join(", ")}`;
  fill("facts", [Format.plural(figures.meter_count, "meter"), period, members].filter(Boolean).join(" · "));
  byId(scored.length ? "report" : "nothing").hidden = false;
  if (!scored.length) return;
  fill("model-words", Words.aboutModels(models));
  fill("measure-words", Words.aboutMeasures(Object.keys(Words.measures)));
  byId("warnings").hidden = !figures.warnings.length;
  fill("warnings", figures.warnings.map(([meter, text]) => el("li", el("bdi", meter), `: ${text}.`)));
  byId("meter").append(...charted.map(({ meter }, value) => el("option", { value }, meter)));
  byId("meter").hidden = byId("scope").hidden = !many;
  byId("meter").onchange = ({ target }) => change({ meter: charted[target.value], isOwn: true });
  change({});
})();
