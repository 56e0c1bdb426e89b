// The list of meters.
import { go, linkTo, view } from "./address.js";
import { GROUPS } from "./attention.js";
import { get } from "./client.js";
import { crossingText, stateOf, whenAt } from "./state.js";

const { el, byId, fill } = Dom;
const PAGE = 50;
const ORDERS = {
  worst: { name: "By error", first: "worst first", column: "Error", about: `WAPE a day ahead: ${Words.measures.wape.meaning}` },
  week_risk: { name: "By risk", first: "riskiest first", column: "Risk this week", about: "The probability of crossing a limit within a week" },
};
let rows = new Map();

export function watchFleetControls() {
  let typing;
  const turnTo = (offset, more, isSmall) => {
    byId("fleet").scrollTop = 0;
    go({ offset: Math.max(0, offset), ...more }, isSmall);
  };
  byId("search").oninput = ({ target }) => {
    clearTimeout(typing);
    typing = setTimeout(() => turnTo(0, { search: target.value.trim() }, true), 150);
  };
  byId("previous").onclick = () => turnTo(Number(view().offset) - PAGE);
  byId("next").onclick = () => turnTo(Number(view().offset) + PAGE);
  // The list is one stop of the Tab key, and arrows move within it.
  byId("fleet").onkeydown = (event) => {
    const row = event.target.parentNode;
    const other = { ArrowDown: row.nextSibling, ArrowUp: row.previousSibling }[event.key];
    other?.firstChild.focus();
    if (other) event.preventDefault();
  };
}

export async function readFleet() {
  const { search, ...asked } = view();
  const sort = Object.hasOwn(ORDERS, asked.sort) || Object.hasOwn(GROUPS, asked.sort) ? asked.sort : "worst";
  const read = async (offset, sort) => ({ ...(await (await get("meters", { search, offset, limit: PAGE, sort })).json()), search, sort });
  const page = await read(Math.max(parseInt(asked.offset, 10) || 0, 0), sort);
  if (sort === "week_risk" && !page.limits) return read(0, "worst"); // No meter has a limit any more.
  return page.meters.length || !page.offset ? page : read(0, sort); // The fleet has shrunk to before this page.
}

export function showFleet({ total, meters, search, next, offset: first, sort, limits }, chosen) {
  const order = ORDERS[sort] ?? { ...ORDERS[limits && sort !== "portfolios" ? "week_risk" : "worst"], first: GROUPS[sort].title.toLowerCase() };
  const orders = Object.entries(ORDERS).filter(([value]) => limits || value === "worst");
  byId("order").hidden = !limits && sort === "worst";
  Dom.choice("order", orders.map(([value, { name }]) => [value, name]), sort, (sort) => go({ sort, offset: 0 }));
  if (document.activeElement !== byId("search")) byId("search").value = search;
  fill("fleet-column", el("span", { title: order.about }, order.column));
  const found = search ? `${Format.plural(total, "meter")} found` : Format.plural(total, "meter");
  fill("fleet-count", total > 1 || sort in GROUPS ? `${found}, ${order.first}` : found);
  byId("pager").hidden = total <= PAGE;
  byId("previous").disabled = !first;
  byId("next").disabled = !next;
  fill("page-range", `${Format.count(first + 1)}–${Format.count(first + meters.length)}`);

  // Rows are kept and moved, so that a refresh takes neither a click nor the keyboard's focus away.
  const [list, focused] = [byId("fleet"), document.activeElement];
  const worst = Math.max(...meters.map(({ wape }) => wape ?? 0));
  const stop = meters.find(({ meter }) => meter === chosen) ?? meters[0];
  rows = new Map(meters.map(({ meter }) => [meter, rows.get(meter) ?? newRow(meter)]));
  meters.forEach((summary, at) => {
    const row = rows.get(summary.meter);
    update(row.firstChild, summary, worst, order.column !== "Error");
    row.firstChild.setAttribute("aria-current", summary.meter === chosen);
    row.firstChild.tabIndex = summary === stop ? 0 : -1;
    if (list.children[at] !== row) list.insertBefore(row, list.children[at] ?? null);
  });
  while (list.children.length > meters.length) list.lastChild.remove();
  if (list.contains(focused)) focused.focus({ preventScroll: true });
}

function newRow(meter) {
  return el("li", el("a", el("bdi", { title: meter }, meter), el("b"), el("span.note"), Dom.bar(0, "forecast")));
}

function update(link, summary, worst, byRisk) {
  const { meter, wape, week_risk: risk, origin, crossing } = summary;
  const [[, figure, note, bar], [state, text]] = [link.children, stateOf(summary)];
  link.href = linkTo({ meter });
  link.dataset.state = state;
  figure.textContent = byRisk ? Format.share(risk) : Format.percent(wape);
  figure.classList.toggle("likely", byRisk && risk >= 0.5);
  if (crossing && state !== "bad") note.textContent = crossingText(summary);
  else note.textContent = state === "ok" && origin ? `read to ${whenAt(summary, origin)}` : text;
  bar.firstChild.style.setProperty("--to", (byRisk ? risk : wape / worst) || 0);
  bar.firstChild.hidden = (byRisk ? risk : wape) == null;
}
