// Building elements. Strings only ever become text nodes, so a meter id cannot become markup.
const Dom = (() => {
  "use strict";

  /** `el("p.note", {title: "…"}, "text", child)`. The attributes may be left out; null and false children are. */
  function el(name, ...parts) {
    const [tag, ...classes] = name.split(".");
    const element = document.createElement(tag);
    if (classes.length) element.classList.add(...classes);
    const attributes = parts[0]?.constructor === Object ? parts.shift() : {};
    for (const [key, value] of Object.entries(attributes)) {
      if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
      else if (key.startsWith("--")) element.style.setProperty(key, value);
      else if (value != null) element.setAttribute(key, value);
    }
    element.append(...shown(parts));
    return element;
  }

  const shown = (children) => children.flat(Infinity).filter((child) => child != null && child !== false);
  const byId = (id) => document.getElementById(id);

  /** Replace the children, unless they are the same: that keeps the user's selection. The focus stays in place. */
  function fill(id, ...children) {
    const target = byId(id);
    const fresh = target.cloneNode(false);
    fresh.append(...shown(children));
    if (fresh.isEqualNode(target)) return;
    const stops = () => [...target.querySelectorAll("a, button")];
    const [focused, at] = [document.activeElement, stops().indexOf(document.activeElement)];
    target.replaceChildren(...fresh.childNodes);
    if (at >= 0) (stops().find(({ href }) => href && href === focused.href) ?? stops()[at])?.focus({ preventScroll: true });
  }

  /** Buttons of which one is pressed. `options` are pairs of a value and a label. */
  function choice(id, options, chosen, choose) {
    const group = byId(id);
    const key = JSON.stringify(options);
    if (group.dataset.options !== key) {
      group.dataset.options = key;
      group.replaceChildren(...options.map(([, label]) => el("button", { type: "button" }, label)));
    }
    options.forEach(([value], at) => {
      group.children[at].onclick = () => choose(value);
      group.children[at].setAttribute("aria-pressed", value === chosen);
    });
  }

  const tile = (label, value, note) => el("div.tile", el("dt", label), el("dd.value", value), el("dd.note", note));
  const swatch = (color, kind = "dot") => el(`span.swatch.${kind}`, { "--color": `var(--${color})` });

  /** A bar from the share `from` to the share `to` of its cell. */
  const bar = (to, color, from = 0) =>
    el("span.bar", el("span", { "--from": from, "--to": to || 0, "--color": `var(--${color})` }));

  /** The first cell of a row is its heading. A row may also be an element. */
  function table(headings, rows) {
    const cell = (content, at) => (at ? el("td", content) : el("th", { scope: "row" }, content));
    const heading = (text) => (text ? el("th", { scope: "col" }, text) : el("td"));
    const body = rows.map((row) => (Array.isArray(row) ? el("tr", row.map(cell)) : row));
    return el("table", el("thead", el("tr", headings.map(heading))), el("tbody", body));
  }

  /** The colour of a model: the blend and last week's load have their own, and the others take turns. */
  function modelColor(model, models) {
    if (model === "blend") return "forecast";
    if (model === "naive") return "naive";
    return `member-${models.filter((each) => each !== "blend" && each !== "naive").indexOf(model) % 8}`;
  }

  const modelName = (model, models) => [
    swatch(modelColor(model, models)),
    el(model === "blend" ? "b" : "span", { title: Words.ofModel(model) }, model),
  ];

  return { el, byId, fill, choice, tile, swatch, bar, table, modelColor, modelName };
})();
