// The fleet: which meters need attention, and why.
import { linkTo } from "./address.js";
import { beyondText, crossingText, stateOf, whenAt } from "./state.js";

const { el, fill } = Dom;
const reasons = ({ warnings, ...row }) => warnings.map(({ message }) => message).join(" ") || stateOf(row)[1];
const silence = (row) => row.stale && ` · silent for ${Format.age(row.age_seconds)}`;

export const GROUPS = {
  beyond: {
    title: "Beyond a limit now",
    about: "By the last reading, furthest first",
    none: "No meter is beyond a limit.",
    say: (row) => [beyondText(row), `read ${whenAt(row, row.origin)}`],
  },
  crossing: {
    title: "Likely to cross this week",
    about: "More likely than not, soonest first",
    none: "No meter is likely to cross a limit.",
    say: (row) => [crossingText(row), `${Format.share(row.week_risk)} this week`],
  },
  silent: {
    title: "Silent",
    about: "No new reading for longer than is allowed, so the forecast is stale",
    none: "Every meter is reporting.",
    say: (row) => [`nothing for ${Format.age(row.age_seconds)}`, row.origin && `read up to ${whenAt(row, row.origin)}`],
  },
  doubt: {
    title: "In doubt",
    about: "The forecast disagrees with the feed, or there is none",
    none: "No meter is in doubt.",
    say: (row) => [reasons(row)],
  },
  portfolios: {
    title: "Portfolios",
    about: "Totals of many meters, least complete first. What was not read is estimated",
    say: (row) => [
      `${Format.share(row.share)} of the total really read`,
      `${stateOf(row)[1]} · error a day ahead ${Format.percent(row.wape, 1)} · read up to ${whenAt(row, row.origin)}`,
    ],
  },
};

export function showAttention(fleet) {
  const [groups, heard] = [Object.entries(GROUPS), `${Format.plural(fleet.total, "meter")}`];
  fill("fleet-facts", `${heard} · ${Format.plural(fleet.workers, "worker")} running · times are each meter’s own`);
  const count = ([name, { title }]) =>
    el(`div.tile${fleet[name].total ? `.${name === "crossing" ? "warn" : "bad"}` : ""}`, el("dt", title), el("dd.value", Format.count(fleet[name].total)));
  fill("fleet-tiles", groups.filter(([, { none }]) => none).map(count));
  fill("groups", groups.filter(([name, { none }]) => none || fleet[name].total).map(([name, group]) => card(name, group, fleet[name])));
}

function card(name, { title, about, none, say }, { total, meters }) {
  const line = (row) => {
    // The meter may have changed between the reading of the list and of its row.
    const [first, second] = name in { beyond: 1, crossing: 1 } && !row[name] ? [] : say(row);
    const note = el("span.note", second, name in { beyond: 1, crossing: 1 } && silence(row));
    return el("li", el("a", { href: linkTo({ meter: row.meter }) }, el("bdi", row.meter), el("span", first), note));
  };
  const more = el("a.more", { href: linkTo({ sort: name, offset: 0, search: "" }) }, `List all ${Format.count(total)}`);
  return el(
    name === "portfolios" ? "section.card.wide" : "section.card",
    { id: `group-${name}` },
    el("header", el("div", el("h2", title), el("p.note", about))),
    total ? el("ul.group", meters.map(line)) : el("p.note", none),
    total > meters.length && more,
  );
}
