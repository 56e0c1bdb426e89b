/**
 * A uPlot chart that follows its box and the theme, with a tooltip, and a legend that switches series off.
 *
 * series:  {label, color, kind: "line" | "dashed" | "bars" | "dots" | "band", width, format}. A band takes two columns.
 * x:       {clock} for time, {labels} for categories, else numbers. `title` names the cursor's place in the tooltip.
 * y:       {format, zero, range}
 * under, over: functions that draw on the canvas, given a `Pen`.
 */
class Plot {
  static color = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
  #box;
  #options;
  #chart;
  #ticks = new Map();
  #tip = Dom.el("div.tooltip", { hidden: "" });
  #resizing = new ResizeObserver(() => this.#chart.setSize(this.#size()));
  #theme = matchMedia("(prefers-color-scheme: dark)");
  #repaint = () => this.#chart.redraw(false, true);

  constructor(box, options, data) {
    this.#box = box;
    this.#options = { x: {}, y: {}, ...options };
    let column = 1;
    this.series = options.series.map((each) => ({ ...each, column: (column += each.kind === "band" ? 2 : 1) - 1 }));
    box.replaceChildren();
    box.switchedOff ??= new Set();
    this.#chart = new uPlot(this.#configuration(), data, box);
    this.#chart.over.append(this.#tip);
    options.legend?.replaceChildren(...this.series.filter((each) => each.label).map((each) => this.#key(each)));
    this.#resizing.observe(box);
    this.#theme.addEventListener("change", this.#repaint);
    box.plot = this;
  }

  /** Draw in the element `id`, and its legend in `id`-legend. A chart of the same `subject` and series only
   * gets the new data, and so keeps its tooltip and focus. Hidden series stay hidden in any case. */
  static into(id, options, data) {
    const box = Dom.byId(id);
    const shape = JSON.stringify([options.subject, options.x?.clock?.name, Format.unit, options.series]);
    if (options.subject && box.plot?.shape === shape) return box.plot.show([data[0][0], data[0].at(-1)], data);
    box.plot?.destroy();
    return Object.assign(new Plot(box, { legend: Dom.byId(`${id}-legend`), ...options }, data), { shape });
  }

  get data() {
    return this.#chart.data;
  }

  get span() {
    return [this.#chart.scales.x.min, this.#chart.scales.x.max];
  }

  get tickLabels() {
    return [...this.#ticks.values()];
  }

  show([min, max], data) {
    this.#chart.batch(() => {
      if (data) this.#chart.setData(data, false);
      this.#chart.setScale("x", { min, max });
    });
    const { left, top } = this.#chart.cursor;
    if (left >= 0) this.#chart.setCursor({ left, top });
    return this;
  }

  destroy() {
    this.#resizing.disconnect();
    this.#theme.removeEventListener("change", this.#repaint);
    this.#chart.destroy();
  }

  #size() {
    return { width: Math.max(this.#box.clientWidth, 120), height: Math.max(this.#box.clientHeight, 60) };
  }

  #configuration() {
    const { x, y, under, over, zoomed } = this.#options;
    const pen = (draw) => (chart) => Pen.use(chart, draw);
    const padded = (_, min, max) =>
      min == null ? [0, 1] : uPlot.rangeNum(y.zero ? Math.min(0, min) : min, max, 0.1, true);
    const xRange = x.labels ? () => [-0.5, x.labels.length - 0.5] : x.range;
    return {
      ...this.#size(),
      padding: [10, 18, 0, 0],
      legend: { show: false },
      cursor: {
        show: this.#options.cursor !== false,
        y: false,
        drag: { x: Boolean(zoomed), setScale: false },
        points: { size: 7 },
        bind: { dblclick: () => () => zoomed?.(null) },
      },
      scales: { x: { time: false, ...(xRange && { range: xRange }) }, y: { range: y.range ?? padded } },
      axes: this.#axes(),
      series: [{}, ...this.series.flatMap((each) => [this.#columns(each)].flat().map((one) => ({ ...one, show: this.#shows(each) })))],
      bands: this.series
        .filter((each) => each.kind === "band")
        .map((each) => ({ series: [each.column, each.column - 1], fill: () => Plot.color(each.color) })),
      hooks: {
        drawAxes: under ? [pen(under)] : [],
        draw: [pen((each) => this.#dots(each)), ...(over ? [pen(over)] : [])],
        setCursor: [(chart) => this.#explain(chart)],
        setSelect: [
          (chart) => {
            const { left, width } = chart.select;
            const [from, to] = [chart.posToVal(left, "x"), chart.posToVal(left + width, "x")];
            chart.setSelect({ width: 0, height: 0 }, false);
            if (width > 8 && to - from >= 3 * 3600) zoomed([from, to]);
          },
        ],
      },
    };
  }

  #axes() {
    const { x, y } = this.#options;
    const common = {
      font: `12px ${Plot.color("font")}`,
      stroke: () => Plot.color("muted"),
      grid: { stroke: () => Plot.color("grid"), width: 1 },
      ticks: { show: false },
      gap: 6,
    };
    const numbers = (format) => (_, splits) => splits.map((value) => format(value));
    const bottom = { ...common, size: 28, space: 70, values: numbers(Format.tick) };
    if (x.clock || x.labels) {
      bottom.space = 1;
      bottom.splits = (chart, _, from, to) => {
        const width = chart.bbox.width / uPlot.pxRatio;
        const widest = x.labels && Math.max(...x.labels.map((label) => label.length));
        const every = x.labels && Math.ceil((x.labels.length * (8 * widest + 12)) / width);
        const named = x.labels?.map((label, at) => [at, label]).filter(([at]) => at % every === 0);
        this.#ticks = new Map(named ?? x.clock.ticks(from, to, width / 56));
        return [...this.#ticks.keys()];
      };
      bottom.values = (_, splits) => splits.map((at) => this.#ticks.get(at));
      if (x.labels) bottom.grid = { show: false };
    }
    const size = (_, labels) => 14 + 7 * Math.max(3, ...(labels ?? []).map((label) => label.length));
    const unit = !y.format && Format.unit && { label: Format.unit, labelSize: 16, labelFont: common.font };
    return [bottom, { ...common, ...unit, size, space: 38, values: numbers(y.format ?? Format.tick) }];
  }

  #columns({ kind, color, width = 1.75, markers }) {
    const paint = () => Plot.color(color);
    const plain = { stroke: paint, width, points: { show: false } };
    const points = { show: true, size: 6, width: 0, fill: paint };
    if (kind === "band") return [0, 1].map(() => ({ ...plain, stroke: "transparent", width: 0.01 }));
    if (kind === "dots") return { ...plain, paths: () => null, auto: false };
    if (kind === "bars")
      return { ...plain, width: 0, fill: paint, paths: uPlot.paths.bars({ size: [0.66, 44], radius: 0.12 }) };
    // A value between two gaps has no line to be seen by.
    const lone = (chart, column) => {
      const values = chart.data[column];
      return values.flatMap((value, at) =>
        value != null && values[at - 1] == null && values[at + 1] == null ? at : [],
      );
    };
    const dash = kind === "dashed" ? [4 * uPlot.pxRatio, 3 * uPlot.pxRatio] : [];
    return { ...plain, dash, points: markers ? points : { ...points, show: false, size: 3, filter: lone } };
  }

  /** Dots do not stretch the scale, or one spike would flatten all else. Those beyond it lie on its edge. */
  #dots(pen) {
    const { data, series } = pen.chart;
    for (const { column, color } of this.series.filter((each) => each.kind === "dots" && series[each.column].show)) {
      const place = (value, at) => [pen.x(data[0][at]), Math.max(pen.top, Math.min(pen.bottom, pen.y(value)))];
      const places = data[column].flatMap((value, at) => (value == null ? [] : [place(value, at)]));
      pen.dots(
        places.filter(([x]) => pen.holds(x)),
        3.5,
        color,
      );
    }
  }

  #shows({ label }) {
    return !this.#box.switchedOff.has(label);
  }

  #key(series) {
    const toggle = ({ currentTarget }) => {
      const show = currentTarget.getAttribute("aria-pressed") !== "true";
      currentTarget.setAttribute("aria-pressed", show);
      this.#box.switchedOff[show ? "delete" : "add"](series.label);
      this.#chart.setSeries(series.column, { show });
      if (series.kind === "band") this.#chart.setSeries(series.column - 1, { show });
    };
    const attributes = { type: "button", "aria-pressed": this.#shows(series), onclick: toggle };
    return Dom.el("button", attributes, Dom.swatch(series.color, series.kind ?? "line"), series.label);
  }

  #explain(chart) {
    const { idx: at, left } = chart.cursor;
    this.#tip.hidden = at == null || left < 0;
    if (this.#tip.hidden) return;
    const { x } = this.#options;
    const place = chart.data[0][at];
    const moment = () =>
      `${x.clock.format(place, "{weekday} {day} {month} {year}, {time}")} ${x.clock.offsetName(place)}`;
    const title = x.title?.(place) ?? (x.clock ? moment() : x.labels?.[at]);
    const rows = this.series.flatMap(({ label, color, kind, column, format = (value) => Format.amount(value) }) => {
      const value = chart.data[column][at];
      if (value == null || !label || !chart.series[column].show) return [];
      const text = kind === "band" ? `${format(chart.data[column - 1][at])} to ${format(value)}` : format(value, at);
      return Dom.el("div", Dom.swatch(color), Dom.el("span", label), Dom.el("b", text));
    });
    this.#tip.replaceChildren(Dom.el("p", title), ...rows);
    const [width, room] = [this.#tip.offsetWidth, chart.over.clientWidth];
    this.#tip.style.left = `${left + 14 + width <= room ? left + 14 : Math.max(-30, left - 14 - width)}px`;
  }
}

/** Drawing on a chart, in CSS pixels. */
class Pen {
  static use(chart, draw) {
    if (chart.scales.x.min == null) return;
    chart.ctx.save();
    chart.ctx.scale(uPlot.pxRatio, uPlot.pxRatio);
    draw(new Pen(chart));
    chart.ctx.restore();
  }

  constructor(chart) {
    this.chart = chart;
    this.canvas = chart.ctx;
    const { left, top, width, height } = chart.bbox;
    [this.left, this.top, this.right, this.bottom] = [left, top, left + width, top + height].map(
      (at) => at / uPlot.pxRatio,
    );
  }

  x = (value) => this.chart.valToPos(value, "x", true) / uPlot.pxRatio;
  y = (value) => this.chart.valToPos(value, "y", true) / uPlot.pxRatio;
  holds = (x) => this.left <= x && x <= this.right;

  /** A full-height stripe. */
  shade(from, to, color) {
    const [left, right] = [Math.max(from, this.left), Math.min(to, this.right)];
    this.canvas.fillStyle = Plot.color(color);
    if (right > left) this.canvas.fillRect(left, this.top, right - left, this.bottom - this.top);
  }

  line(x0, y0, x1, y1, color) {
    Object.assign(this.canvas, { strokeStyle: Plot.color(color), lineWidth: 1 });
    this.canvas.setLineDash([3, 3]);
    this.canvas.stroke(new Path2D(`M${x0} ${y0}L${x1} ${y1}`));
  }

  dots(places, radius, color) {
    this.canvas.fillStyle = Plot.color(color);
    for (const [x, y] of places) {
      this.canvas.beginPath();
      this.canvas.arc(x, y, radius, 0, 2 * Math.PI);
      this.canvas.fill();
    }
  }

  text(text, x, y, color, textAlign = "center") {
    const font = `600 11px ${Plot.color("font")}`;
    Object.assign(this.canvas, { font, fillStyle: Plot.color(color), textAlign, textBaseline: "alphabetic" });
    this.canvas.fillText(text, x, y);
  }
}
