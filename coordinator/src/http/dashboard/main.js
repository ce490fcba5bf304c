// Asks for the key, follows the address, and keeps what is on show up to date.

import { refreshActivity } from "./activity.js";
import { call, keyEvents, storedKey, storeKey } from "./api.js";
import { shardMap } from "./cluster.js";
import { card, fetchSummary } from "./collections.js";
import { openPoints } from "./points.js";
import { badge, byId, count, element, messageOf, muted, update } from "./view.js";

/** @import { Status } from "./api.js" */
/** @import { Summary } from "./collections.js" */

const REFRESH_MS = 2000;

/** Each card costs the server a call at each refresh. */
const PAGE_COLLECTIONS = 12;

/** Browsers open six connections to a server. These calls may wait for a shard that is down. */
const SUMMARIES_AT_ONCE = 3;

const MAX_PROBLEMS = 10;

const login = byId("login", HTMLFormElement);
const nameFilter = byId("name-filter", HTMLInputElement);

/** @type {Status | undefined} */
let status;

/** Why the last refresh of the status failed. */
let failure = "";

/** @type {Map<string, Summary | string>} */
const summaries = new Map();

let pageNumber = 0;

/** The collection in the address, which is `#/collections/NAME`, or else the empty string. */
function openName() {
  try {
    return decodeURIComponent(/^#\/collections\/(.+)/.exec(location.hash)?.[1] ?? "");
  } catch {
    return "";
  }
}

/** The collections on show, and their place among those that match. */
function visible() {
  const [all, name, part] = [status?.collections ?? [], openName(), nameFilter.value.toLowerCase()];
  const matching = all.filter((it) =>
    name ? it.name === name : it.name.toLowerCase().includes(part),
  );
  const lastPage = Math.max(Math.ceil(matching.length / PAGE_COLLECTIONS) - 1, 0);
  const first = Math.min(pageNumber, lastPage) * PAGE_COLLECTIONS;
  return { shown: matching.slice(first, first + PAGE_COLLECTIONS), first, total: matching.length };
}

function renderHealth() {
  const health = status?.healthy ? badge("healthy", "good") : badge("unhealthy", "bad");
  update(byId("health"), [failure ? badge("out of date", "bad") : health]);
  const problems = failure ? [`Cannot refresh: ${failure}`] : (status?.problems ?? []);
  const lines = problems.slice(0, MAX_PROBLEMS);
  if (problems.length > lines.length) lines.push(`and ${problems.length - lines.length} more`);
  update(
    byId("problems"),
    lines.map((line) => element("li", {}, line)),
  );
}

function render() {
  if (!login.hidden || (!status && !failure)) return;
  byId("main").hidden = false;
  byId("forget").hidden = !storedKey();
  renderHealth();
  if (!status) return;
  const { shown, first, total } = visible();
  const cards = shown.map((collection) => card(collection, summaries.get(collection.name)));
  if (openName()) return update(byId("summary"), cards);
  const none = status.collections.length > 0 ? "No name matches." : "There are no collections yet.";
  update(byId("collections"), total > 0 ? cards : [muted(none)]);
  update(byId("cluster"), [shardMap(status.nodes, shown)]);
  byId("pager").hidden = total <= PAGE_COLLECTIONS;
  byId("range").textContent =
    `${count(first + 1)}–${count(first + shown.length)} of ${count(total)}`;
  byId("earlier", HTMLButtonElement).disabled = first === 0;
  byId("later", HTMLButtonElement).disabled = first + shown.length === total;
}

async function refreshStatus() {
  try {
    [status, failure] = [await call("/dashboard/status"), ""];
  } catch (error) {
    failure = messageOf(error);
  }
  showCollections();
}

async function refreshSummaries() {
  if (failure) return;
  const names = visible().shown.map(({ name }) => name);
  for (const name of summaries.keys()) if (!names.includes(name)) summaries.delete(name);
  const work = async () => {
    for (let name = names.shift(); name; name = names.shift()) {
      summaries.set(name, await fetchSummary(name));
      render();
    }
  };
  await Promise.all(Array.from({ length: SUMMARIES_AT_ONCE }, work));
}

/**
 * Gives a function that starts `refresh`, unless it is under way or nobody would see the result.
 * @param {() => Promise<void>} refresh
 */
function oneAtATime(refresh) {
  let running = false;
  return async () => {
    if (running || document.hidden || !login.hidden) return;
    running = true;
    await refresh().finally(() => {
      running = false;
    });
  };
}

const wakeStatus = oneAtATime(refreshStatus);
const wakeSummaries = oneAtATime(refreshSummaries);
// Whatever fails a scrape fails the status as well, which says so.
const wakeActivity = oneAtATime(() => refreshActivity().catch(console.warn));

function refresh() {
  wakeStatus();
  wakeActivity();
}

function showCollections() {
  render();
  wakeSummaries();
}

function navigate() {
  const name = openName();
  document.title = name ? `${name} · dvs` : "dvs";
  byId("overview").hidden = Boolean(name);
  byId("detail").hidden = !name;
  if (name) openPoints(name);
  showCollections();
}

/** @param {number} step */
function turnPage(step) {
  pageNumber = visible().first / PAGE_COLLECTIONS + step;
  showCollections();
}

keyEvents.addEventListener("refused", () => {
  if (!login.hidden) return;
  byId("login-error").textContent = storedKey() ? "The server refused this key." : "";
  storeKey(null);
  byId("main").hidden = byId("forget").hidden = true;
  byId("health").replaceChildren();
  login.hidden = false;
  byId("key").focus();
});
login.addEventListener("submit", (event) => {
  event.preventDefault();
  storeKey(byId("key", HTMLInputElement).value);
  login.reset();
  [login.hidden, status, failure] = [true, undefined, ""];
  navigate();
  refresh();
});
byId("forget").addEventListener("click", () => {
  storeKey(null);
  location.reload();
});
nameFilter.addEventListener("input", () => {
  pageNumber = 0;
  showCollections();
});
byId("earlier").addEventListener("click", () => turnPage(-1));
byId("later").addEventListener("click", () => turnPage(1));
addEventListener("hashchange", navigate);
document.addEventListener("visibilitychange", refresh);
setInterval(refresh, REFRESH_MS);
navigate();
refresh();
