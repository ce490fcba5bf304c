// Rates and latency, from the differences between one scrape of /metrics and the next.

import { fetchText } from "./api.js";
import { byId, element, muted, rounded, update } from "./view.js";

/** The points of a chart. */
const HISTORY = 60;

const SEARCHES = /call="CoordinatorService\.(search|query)/;
const WRITES = /call="CoordinatorService\.(upsert|delete|edit|update|write)/;
const COORDINATOR = /role="coordinator"/;
const FAILURES = /route="\w+ (?!\/dashboard).*status="(429|5\d\d)"/;

/** @typedef {Map<string, number>} Samples Values, by a metric's name with its labels. */

/** @type {{samples: Samples, seconds: number} | undefined} */
let previous;

/** @type {Map<string, number[]>} */
const histories = new Map();

/** @param {string} text */
function parseSamples(text) {
  const lines = text.matchAll(/^(dvs_\w+_(?:total|count|bucket)\{.*\}) (\S+)$/gm);
  return new Map([...lines].map(([, series = "", value]) => [series, Number(value)]));
}

/**
 * @param {Samples} samples
 * @param {string} name
 * @param {RegExp} labels
 */
const select = (samples, name, labels) =>
  [...samples].filter(([series]) => series.startsWith(`dvs_${name}{`) && labels.test(series));

/** @param {Parameters<typeof select>} selection */
const total = (...selection) => select(...selection).reduce((sum, [, value]) => sum + value, 0);

/**
 * The milliseconds within which this share of the calls ended, estimated as Prometheus does.
 * @param {Samples} samples
 * @param {RegExp} calls
 * @param {number} share
 */
function quantile(samples, calls, share) {
  /** @type {Map<number, number>} */
  const buckets = new Map();
  for (const [series, value] of select(samples, "call_seconds_bucket", calls)) {
    const bound = Number(/le="([\d.e-]+)"/.exec(series)?.[1] ?? Infinity);
    buckets.set(bound, (buckets.get(bound) ?? 0) + value);
  }
  const rank = share * (buckets.get(Infinity) ?? 0);
  if (rank === 0) return undefined;
  let [low, below] = [0, 0];
  for (const [high, within] of [...buckets].sort(([a], [b]) => a - b)) {
    if (high === Infinity) break;
    if (within >= rank) return 1000 * (low + ((high - low) * (rank - below)) / (within - below));
    [low, below] = [high, within];
  }
  return 1000 * low;
}

/** @param {number[]} history */
function chart(history) {
  /** @type {(tag: string, attributes: Record<string, string>) => Element} */
  const shape = (tag, attributes) => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    return made;
  };
  const [highest, first] = [Math.max(...history) || 1, HISTORY - history.length];
  const points = history.map((value, at) => `${first + at},${29 - (27 * value) / highest}`);
  const viewBox = `0 0 ${HISTORY - 1} 30`;
  const svg = shape("svg", { viewBox, preserveAspectRatio: "none", "aria-hidden": "true" });
  svg.append(
    shape("polygon", { points: `${first},30 ${points.join(" ")} ${HISTORY - 1},30` }),
    shape("polyline", { points: points.join(" ") }),
  );
  return svg;
}

/** @typedef {{name: string, value: number | undefined, unit: string, note?: string}} Figure */

/** @param {Figure} figure */
function tile({ name, value, unit, note }) {
  const shown = element("strong", {}, value === undefined ? "–" : rounded(value));
  return element(
    "article",
    { className: "panel tile", ariaLabel: name },
    element("h3", {}, name, muted(note ?? "")),
    element("p", {}, shown, " ", muted(unit)),
    chart(histories.get(name) ?? []),
  );
}

/**
 * @param {Samples} growth
 * @param {number} [seconds] Absent until there have been two scrapes.
 * @returns {Figure[]}
 */
function figures(growth, seconds) {
  /** @type {(name: string, labels: RegExp) => number | undefined} */
  const rate = (name, labels) => seconds && total(growth, name, labels) / seconds;
  /** @type {(calls: RegExp) => string | undefined} */
  const tail = (calls) => {
    const slow = quantile(growth, calls, 0.99);
    return slow === undefined ? undefined : `p99 ${rounded(slow)} ms`;
  };
  const queries = rate("queries_total", COORDINATOR);
  const pages = rate("pages_read_total", COORDINATOR) ?? 0;
  const reads = queries ? `${rounded(pages / queries)} disk reads each` : undefined;
  const median = quantile(growth, SEARCHES, 0.5);
  return [
    { name: "Queries", value: queries, unit: "a second", note: reads },
    { name: "Search latency", value: median, unit: "ms, median", note: tail(SEARCHES) },
    {
      name: "Writes",
      value: rate("call_seconds_count", WRITES),
      unit: "requests a second",
      note: tail(WRITES),
    },
    { name: "HTTP failures", value: rate("http_responses_total", FAILURES), unit: "a second" },
  ];
}

export async function refreshActivity() {
  const samples = parseSamples(await fetchText("/metrics"));
  const seconds = performance.now() / 1000;
  /** @type {Samples} */
  const growth = new Map();
  if (previous) {
    for (const [series, value] of samples) {
      const before = previous.samples.get(series) ?? 0;
      // A counter falls when the server restarts.
      growth.set(series, value < before ? value : value - before);
    }
  }
  const now = figures(growth, previous && seconds - previous.seconds);
  if (previous) {
    for (const { name, value } of now) {
      histories.set(name, [...(histories.get(name) ?? []), value ?? 0].slice(-HISTORY));
    }
  }
  previous = { samples, seconds };
  update(byId("activity"), now.map(tile));
}
