// The API, as the page uses it.

const PATIENCE_MS = 30_000;
let token = remembered(() => sessionStorage.getItem("stlf-token"));

export class Refused extends Error {
  constructor(status, { error, message }) {
    super(message ?? `the server answered ${status}`);
    this.code = error;
  }
}

export const hasToken = () => Boolean(token);

export function useToken(given) {
  token = given;
  remembered(() => sessionStorage.setItem("stlf-token", given));
}

/** The browser revalidates its copy by ETag, so an unchanged answer costs no transfer. */
export async function get(path, query) {
  const response = await fetch(`api/v1/${path}?${new URLSearchParams(query)}`, {
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (!response.ok) throw new Refused(response.status, await response.json().catch(() => ({})));
  return response;
}

/** The id goes into the query: in a path, `..` would be resolved before the server saw it. */
export const ofMeter = (meter, kind, more) => get(`meters/-/${kind}`, { meter, ...more });

/** A plain link could not carry the token. */
export async function download(meter, kind, date) {
  const href = URL.createObjectURL(await (await ofMeter(meter, kind, { format: "csv", ...(date && { date }) })).blob());
  Dom.el("a", { href, download: `${meter.replace(/[^\p{L}\p{N}-]+/gu, "_")}-${kind}${date ? `-${date}` : ""}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), PATIENCE_MS);
}

function remembered(use) {
  try {
    return use();
  } catch {
    return null; // Storage is switched off; the token then lasts until a reload.
  }
}
