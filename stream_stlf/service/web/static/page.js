// The page's loop: read the list and the fleet or the chosen meter, show them, wait, and again.
import { go, linkTo, view } from "./address.js";
import { showAttention } from "./attention.js";
import { Refused, download, get, hasToken, ofMeter, useToken } from "./client.js";
import { readFleet, showFleet, watchFleetControls } from "./fleet.js";
import { showAge, showMeter } from "./meter.js";

const { el, byId, fill } = Dom;
const [PAUSE_MS, OVERDUE_MS] = [2000, 6000];
let turn = 0;
let timer, overdue, shown, readAt, trouble;

async function refresh() {
  const mine = ++turn; // An answer that a later request has overtaken is dropped.
  const [{ meter: id }, began] = [view(), performance.now()];
  clearTimeout(timer);
  overdue ??= setTimeout(() => notLive("the server is not answering"), OVERDUE_MS);
  document.body.classList.toggle("at-meter", id != null);
  for (const link of document.querySelectorAll(".to-fleet")) link.href = linkTo({ meter: null });
  try {
    const [list, fleet] = await Promise.all([readFleet(), get("attention").then((answer) => answer.json())]);
    if (mine !== turn) return;
    askForToken(false);
    showFleet(list, id);
    const meter = id == null ? null : await readMeter(id);
    if (mine !== turn) return;
    show(meter, id, fleet);
    readAt = Date.now();
    if (!fleet.workers && fleet.total) connection("lost", "Not live: no worker is running");
    else if (!fleet.workers) connection("warming", "Waiting for a worker");
    else if (fleet.total && fleet.silent.total === fleet.total) connection("lost", "Not live: every meter is silent");
    else connection("ok", "Live");
  } catch (error) {
    if (mine !== turn) return;
    if (error.code === "unauthorized") return askForToken(true);
    if (shown && id != null && id !== shown.forecast.meter) show(null, id);
    if (error.code === "starting") starting(error.message);
    else failed(error);
  } finally {
    if (mine === turn) overdue = clearTimeout(overdue);
  }
  // A slow server is asked less often.
  if (!document.hidden) timer = setTimeout(refresh, Math.max(PAUSE_MS, 3 * Math.min(performance.now() - began, 5000)));
}

/** Null if there is no such meter. History and explanation are dear, so they are read only after a change. */
async function readMeter(id) {
  const absent = (error) => (error.code === "no_such_meter" ? null : Promise.reject(error));
  const text = (kind) => ofMeter(id, kind).then((answer) => answer.text());
  const [answer, errors] = await Promise.all([ofMeter(id, "forecast").catch(absent), text("errors").catch(absent)]);
  if (answer == null) return null;
  const [forecast, seconds, { explain }] = [await answer.text(), answer.headers.get("Stlf-Age"), view()];
  const age = { age_seconds: seconds && Number(seconds), stale: answer.headers.get("Stlf-Stale") === "true" };
  // A gate can freeze a schedule while the forecast stays the same.
  const schedule = errors?.includes('"day-ahead"') ? await text("schedule").catch(absent) : null;
  const version = forecast + errors + explain + schedule;
  if (shown?.version === version && !shown.problem) return Object.assign(shown, { age });
  const meter = { version, age, explanation: explain ? null : undefined, history: null };
  Object.assign(meter, { forecast: JSON.parse(forecast), errors: JSON.parse(errors), schedule: JSON.parse(schedule) });
  try {
    meter.history = JSON.parse(await text("history"));
    if (explain) meter.explanation = JSON.parse(await text("explanation"));
  } catch (error) {
    if (!["no_such_meter", "unreadable_state"].includes(error.code)) throw error;
    meter.problem = error.message;
  }
  return meter;
}

/** Without `fleet`, the meter could not be asked for. */
function show(meter, id, fleet) {
  const isFleet = id == null && fleet?.total > 0;
  const isOpened = meter && meter.forecast.meter !== shown?.forecast.meter && document.activeElement.matches("a");
  byId("meter").hidden = !meter;
  byId("attention").hidden = !isFleet;
  byId("empty").hidden = Boolean(meter) || isFleet;
  document.title = meter ? `${id} · stream-stlf` : "stream-stlf";
  document.body.classList.toggle("no-meters", fleet?.total === 0);
  if (meter) (meter === shown ? showAge : showMeter)(meter);
  else if (isFleet) showAttention(fleet);
  else if (!fleet) explain("Waiting for the server", "The meter ", el("bdi", id), " will appear when it answers.");
  else if (id != null) explain("No such meter", "Redis has no forecast for ", el("bdi", id), ".");
  else explain("No forecasts yet", "A meter appears here as soon as a worker has had its first readings.");
  if (isOpened) byId("main").focus({ preventScroll: true });
  shown = meter;
}

const explain = (title, ...text) => fill("empty", el("h1", title), el("p", text));

function connection(state, text) {
  trouble = null;
  byId("connection").dataset.state = state;
  fill("connection", text);
  byId("outdated").hidden = true;
}

/** What is on the page stays, with its age. */
function notLive(reason) {
  connection("lost", `Not live: ${reason}`);
  trouble = reason;
  byId("outdated").hidden = !readAt;
  fill("outdated", `These figures are ${Format.age((Date.now() - readAt) / 1000)} old, and are not being updated.`);
}

function starting(progress) {
  show(null, null, { total: 0 });
  explain("Starting", progress[0].toUpperCase() + progress.slice(1), el("progress", { "aria-label": "Starting" }));
  connection("warming", "Starting");
}

function failed(error) {
  const unreachable = error.name === "TimeoutError" || /fetch|network|load failed/i.test(error.message);
  if (!unreachable && !(error instanceof Refused)) reportError(error);
  notLive(unreachable ? "the server is not answering" : error.message);
}

function askForToken(needed) {
  byId("sign-in").hidden = !needed;
  byId("layout").hidden = needed;
  if (!needed) return;
  connection("warming", "Locked");
  fill("token-problem", hasToken() && "The server refused that token.");
  byId("token").focus();
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  useToken(byId("token").value.trim());
  byId("token").value = "";
  refresh();
};
for (const button of document.querySelectorAll(".download"))
  button.onclick = () => download(shown.forecast.meter, button.value, button.dataset.date).catch(failed);
byId("explain").onclick = () => go({ explain: view().explain ? null : 1 });
byId("skip").onclick = () => byId("main").focus();
addEventListener("hashchange", () => {
  if (shown?.forecast.meter === view().meter) showMeter(shown);
  else if (shown || view().meter != null) scrollTo(0, 0);
  refresh();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
setInterval(() => trouble && notLive(trouble), 1000);
watchFleetControls();
refresh();
