// A collection's card: its size by component against the raw vectors, its recall, and its work.

import { call, pathOf } from "./api.js";
import { badge, bytes, count, counted, element, facts, messageOf, muted, percent } from "./view.js";

/** @import { Collection } from "./api.js" */

/**
 * @typedef {object} Summary
 * @property {number} points
 * @property {number} buffered_points
 * @property {Record<string, number>} components
 * @property {number} raw_bytes
 * @property {number} ram_bytes
 * @property {number | null} recall
 * @property {boolean} low_recall
 * @property {boolean} busy
 * @property {boolean} rebuild_would_pay
 */

/** A shard that is down makes the server wait this long. */
const TIMEOUT_SECONDS = 3;

/** The order of a bar. Components that are not named here follow. */
const COMPONENTS = ["vectors", "graph", "codes", "ids", "payloads", "log"];

/** @param {string} name */
export const linkTo = (name) => element("a", { href: `#${pathOf(name)}` }, name);

/**
 * A collection's figures, or why there are none.
 * @param {string} name
 * @returns {Promise<Summary | string>}
 */
export const fetchSummary = (name) =>
  call(`/dashboard${pathOf(name)}`, undefined, TIMEOUT_SECONDS).catch(messageOf);

/** @param {Summary} summary */
function sizes({ components, raw_bytes: raw }) {
  const parts = [...new Set([...COMPONENTS, ...Object.keys(components)])]
    .map((name, index) => ({ name, size: components[name] ?? 0, className: `part-${index}` }))
    .filter(({ size }) => size > 0);
  const total = parts.reduce((sum, { size }) => sum + size, 0);
  /** @param {{name: string, size: number, className: string}} part */
  const segment = ({ name, size, className }) => {
    const made = element("i", { className, title: `${name}: ${bytes(size)}` });
    made.style.width = `${(100 * size) / Math.max(total, raw, 1)}%`;
    return made;
  };
  /** @type {(label: string, figure: string, segments: Node[]) => Node[]} */
  const bar = (label, figure, segments) => [
    element("p", {}, muted(label), element("span", {}, figure)),
    element("div", { className: "bar" }, ...segments),
  ];
  const whole = segment({ name: "raw", size: raw, className: "raw" });
  const share = raw > 0 ? ` · ${percent(total / raw)} of raw` : "";
  const legend = parts.map(({ name, size, className }) =>
    element("span", {}, element("i", { className }), muted(name), ` ${bytes(size)}`),
  );
  return element(
    "div",
    { className: "sizes" },
    ...(raw > 0 ? bar("Raw vectors", bytes(raw), [whole]) : []),
    ...bar("On disk, one copy", bytes(total) + share, parts.map(segment)),
    element("div", { className: "legend" }, ...legend),
  );
}

/** @param {Summary} summary */
function figures(summary) {
  const className = summary.low_recall ? "warning" : "";
  const recall =
    summary.recall === null
      ? muted("not measured")
      : element("span", { className }, summary.recall.toFixed(3), summary.low_recall && " (low)");
  return facts([
    ["Points", count(summary.points)],
    ["Recall@10", recall],
    ["RAM", bytes(summary.ram_bytes)],
  ]);
}

/**
 * One line for each phase that some replica is in, at their mean progress.
 * @param {Collection} collection
 */
function work({ shards, rebuild, reshard }) {
  /** @type {Map<string, number[]>} */
  const phases = new Map();
  const jobs = shards.flatMap(({ replicas }) => replicas.flatMap(({ work }) => work ?? []));
  if (rebuild?.state === "running") jobs.unshift({ ...rebuild.progress, phase: "rebuild" });
  if (reshard?.state === "running")
    jobs.unshift({ ...reshard.progress, phase: `reshard to ${reshard.shards}` });
  for (const { phase, fraction } of jobs)
    phases.set(phase, [...(phases.get(phase) ?? []), fraction]);
  return [...phases].map(([phase, fractions]) => {
    const value = fractions.reduce((sum, fraction) => sum + fraction) / fractions.length;
    const label = `${phase}, ${percent(value)}`;
    return element("label", { className: "work" }, label, element("progress", { value }));
  });
}

/**
 * @param {Collection} collection
 * @param {Summary | string} [summary]
 */
function state({ loading, shards, replicas: wanted }, summary) {
  if (loading) return badge("loading", "warning");
  if (typeof summary === "string") return badge("unavailable", "bad");
  if (shards.some(({ replicas }) => replicas.some(({ error }) => error))) {
    return badge("failing", "bad");
  }
  const serving = shards.map(({ replicas }) =>
    replicas.filter((it) => it.in_sync && it.points !== null),
  );
  if (serving.some(({ length }) => length < wanted)) return badge("degraded", "warning");
  return summary?.busy ? badge("working", "warning") : badge("ready", "good");
}

/**
 * @param {Collection} collection
 * @param {Summary | string} [summary] Absent until it has arrived.
 */
export function card(collection, summary) {
  const { name, shards, replicas, loading } = collection;
  const layout = `${counted(shards.length, "shard")} × ${counted(replicas, "replica")}`;
  const known = typeof summary === "object" ? summary : undefined;
  const notes = [
    known?.buffered_points && `${counted(known.buffered_points, "point")} in the write buffer.`,
    known?.rebuild_would_pay && "So much has changed that a rebuild would pay.",
  ];
  const note = notes.filter(Boolean).join(" ");
  return element(
    "article",
    { className: "panel card", ariaLabel: name },
    element("h3", {}, linkTo(name), muted(layout), state(collection, summary)),
    typeof summary === "string" && !loading && element("p", { className: "bad" }, summary),
    known && figures(known),
    known && sizes(known),
    ...work(collection),
    note && muted(note),
  );
}
