// The whole view lives in the address, so that a reload, Back and a link all show the same.

const DEFAULTS = { meter: null, sort: "worst", search: "", offset: "0", lead: "24h", days: null, zoom: null, measure: "wape", explain: null, date: null };
const OF_ONE_METER = { zoom: null, date: null };

export const view = () => ({ ...DEFAULTS, ...Object.fromEntries(new URLSearchParams(location.hash.slice(1))) });

export function linkTo(changes) {
  const wanted = { ...view(), ...("meter" in changes && OF_ONE_METER), ...changes };
  const set = Object.entries(wanted).filter(([key, value]) => value != null && String(value) !== DEFAULTS[key]);
  return `#${new URLSearchParams(set)}`;
}

/** A small step, such as a typed letter, takes the place of the last one in the browser's history. */
export function go(changes, isSmall = false) {
  history[isSmall ? "replaceState" : "pushState"](null, "", linkTo(changes));
  dispatchEvent(new Event("hashchange"));
}
