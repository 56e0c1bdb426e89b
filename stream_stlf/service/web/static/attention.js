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
    say: (row) => [beyondText(row), `read ${whenAt(row, row.origin)}`],
  },
  crossing: {
    title: "Likely to cross this week",
    about: "More likely than not, soonest first",
    say: (row) => [crossingText(row), `${Format.share(row.week_risk)} this week`],
  },
  silent: {
    title: "Silent",
    about: "No new reading for longer than is allowed, so the forecast is stale",
    say: (row) => [`nothing for ${Format.age(row.age_seconds)}`, row.origin && `read up to ${whenAt(row, row.origin)}`],
  },
  doubt: {
    title: "In doubt",
    about: "The forecast disagrees with the feed, or there is none",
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
  const facts = [Format.plural(fleet.total, "meter"), `${Format.plural(fleet.workers, "worker")} running`];
  fill("fleet-facts", `${facts.join(" · ")} · times are each meter’s own`);
  const tile = (name) => {
    const [{ total }, look] = [fleet[name], name === "crossing" ? ".warn" : ".bad"];
    return el(`div.tile${total ? look : ""}`, el("dt", GROUPS[name].title), el("dd.value", Format.count(total)));
  };
  const troubles = Object.keys(GROUPS).filter((name) => name !== "portfolios");
  fill("fleet-tiles", troubles.map(tile));
  const calm = troubles.every((name) => !fleet[name].total) && el("p.card.wide", "No meter needs attention.");
  fill("groups", calm, Object.entries(GROUPS).map(([name, group]) => fleet[name].total > 0 && card(name, group, fleet[name])));
}

function card(name, { title, about, say }, { total, meters }) {
  const isOfLimits = name === "beyond" || name === "crossing";
  const line = (row) => {
    // The meter may have changed between the reading of the list and of its row.
    const [first, second] = isOfLimits && !row[name] ? [] : say(row);
    const note = el("span.note", second, isOfLimits && silence(row));
    return el("li", el("a", { href: linkTo({ meter: row.meter }) }, el("bdi", row.meter), el("span", first), note));
  };
  const more = el("a.more", { href: linkTo({ sort: name, offset: 0, search: "" }) }, `List all ${Format.count(total)}`);
  return el(
    "section.card.wide",
    { id: `group-${name}` },
    el("header", el("div", el("h2", title), el("p.note", about))),
    el("ul.group", meters.map(line)),
    total > meters.length && more,
  );
}
