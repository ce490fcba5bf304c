// One collection's settings and points: browses them, filters them, and finds their neighbours.

import { call, parse, pathOf } from "./api.js";
import { byId, counted, element, facts, messageOf, muted, table } from "./view.js";

/**
 * @typedef {number | string | object} Id An object holds the digits of a large integer.
 * @typedef {{id: Id, payload?: object | null, score?: number}} Point
 * @typedef {{size: number, distance: string, datatype?: string, multivector_config?: object}} Dense
 *
 * @typedef {object} Params
 * @property {Dense | Record<string, Dense> | null} [vectors]
 * @property {Record<string, {modifier?: string}> | null} [sparse_vectors]
 *
 * @typedef {object} Walk A walk through the points in id order.
 * @property {object} [filter]
 * @property {(Id | undefined)[]} starts The first id of each page so far. The last is on show.
 */

const PAGE_POINTS = 20;
const NEIGHBOURS = 10;
const PREVIEW_CHARS = 300;

const form = byId("browse", HTMLFormElement);
const using = byId("using", HTMLSelectElement);

/** The path of the open collection. */
let path = "";

/** Counts the calls of `show`, so that a slow answer cannot replace a later one. */
let latest = 0;

/** @param {(isLatest: () => boolean) => Promise<Node[]>} load */
async function show(load) {
  const [ticket, place] = [++latest, byId("points")];
  place.ariaBusy = "true";
  const failed = (/** @type {unknown} */ error) => [
    element("p", { className: "bad", role: "alert" }, messageOf(error)),
  ];
  const children = await load(() => ticket === latest).catch(failed);
  if (ticket !== latest) return;
  place.replaceChildren(...children);
  place.ariaBusy = "false";
}

/**
 * Each vector's name, which is empty for the default one, and its description.
 * @param {Params} params
 * @returns {[string, string][]}
 */
function vectorsOf({ vectors, sparse_vectors }) {
  const named = typeof vectors?.size === "number" ? { "": vectors } : (vectors ?? {});
  const dense = Object.entries(/** @type {Record<string, Dense>} */ (named));
  /** @type {[string, string][]} */
  const described = dense.map(([name, { size, distance, datatype, multivector_config }]) => {
    const parts = [`${size} dimensions`, datatype, distance, multivector_config && "multivector"];
    return [name, parts.filter(Boolean).join(", ")];
  });
  for (const [name, { modifier }] of Object.entries(sparse_vectors ?? {})) {
    described.push([name, modifier === "idf" ? "sparse, IDF" : "sparse"]);
  }
  return described;
}

/**
 * @param {string} label
 * @param {(() => void) | false} action Without one, the button is disabled.
 */
const button = (label, action) =>
  element("button", { type: "button", disabled: !action, onclick: action || null }, label);

/** @param {Id} id */
const idText = (id) => (typeof id === "string" ? id : JSON.stringify(id));

/** @param {Point} point */
function payloadOf({ payload }) {
  const text = JSON.stringify(payload ?? {});
  if (text === "{}") return muted("none");
  const details = element("details", {}, element("summary", {}, text.slice(0, PREVIEW_CHARS)));
  const expand = () => details.append(element("pre", {}, JSON.stringify(payload, null, 2)));
  details.addEventListener("toggle", expand, { once: true });
  return details;
}

/**
 * @param {Point[]} points
 * @param {Walk} walk
 */
function pointTable(points, walk) {
  if (points.length === 0) return element("p", { className: "muted" }, "No points.");
  const scored = points.some(({ score }) => score !== undefined);
  const rows = points.map((point) => [
    element("code", {}, idText(point.id)),
    ...(scored ? [element("code", {}, point.score?.toPrecision(6))] : []),
    payloadOf(point),
    using.length > 0 && button("Neighbours", () => show(() => neighbours(point.id, walk))),
  ]);
  return table(["Id", ...(scored ? ["Score"] : []), "Payload", ""], rows);
}

/**
 * @param {string} title
 * @param {Node[]} buttons
 */
const toolbar = (title, ...buttons) =>
  element("div", { className: "heading" }, element("h3", {}, title), ...buttons);

/**
 * @param {Walk} walk
 * @returns {Promise<Node[]>}
 */
async function page(walk) {
  const { filter, starts } = walk;
  const request = { filter, offset: starts.at(-1), limit: PAGE_POINTS, with_payload: true };
  const [{ points, next_page_offset: next }, { count }] = await Promise.all([
    call(`${path}/points/scroll`, request),
    call(`${path}/points/count`, { filter }),
  ]);
  /** @param {Walk["starts"]} starts */
  const turnTo = (starts) => () => show(() => page({ filter, starts }));
  return [
    toolbar(
      counted(count, filter ? "matching point" : "point"),
      button("Previous", starts.length > 1 && turnTo(starts.slice(0, -1))),
      button("Next", next !== null && turnTo([...starts, next])),
    ),
    pointTable(points, walk),
  ];
}

/**
 * @param {Id} id
 * @param {Walk} walk
 * @returns {Promise<Node[]>}
 */
async function neighbours(id, walk) {
  const [{ filter }, name] = [walk, using.value];
  const title = [
    `Neighbours of ${idText(id)}`,
    name && `by ${name}`,
    filter && "within the filter",
  ];
  const request = { query: id, using: name || undefined, filter, limit: NEIGHBOURS };
  // The point may lack this vector, and the way back must stay.
  const found = await call(`${path}/points/query`, { ...request, with_payload: true }).then(
    ({ points }) => pointTable(points, walk),
    (error) => element("p", { className: "bad", role: "alert" }, messageOf(error)),
  );
  const back = button("Back", () => show(() => page(walk)));
  return [toolbar(title.filter(Boolean).join(" "), back), found];
}

/** @returns {Walk} */
function walkOfForm() {
  const filter = byId("filter", HTMLInputElement).value.trim();
  const first = byId("first-id", HTMLInputElement).value.trim();
  const starts = [/^(0|[1-9]\d{0,19})$/.test(first) ? parse(first) : first || undefined];
  try {
    return { filter: filter ? parse(filter) : undefined, starts };
  } catch (error) {
    throw new Error(`The filter is not JSON: ${messageOf(error)}`);
  }
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  show(async () => page(walkOfForm()));
});

/** @param {string} name */
export function openPoints(name) {
  path = pathOf(name);
  form.reset();
  for (const id of ["settings", "points", "using"]) byId(id).replaceChildren();
  show(async (isLatest) => {
    const { config, payload_schema: schema } = await call(path);
    if (!isLatest()) return [];
    const vectors = vectorsOf(config.params);
    using.append(...vectors.map(([name]) => new Option(name || "the default vector", name)));
    byId("using-label").hidden = vectors.length < 2;
    const indexes = Object.entries(/** @type {Record<string, {data_type: string}>} */ (schema));
    byId("settings").append(
      element("h3", {}, "Vectors"),
      vectors.length > 0
        ? facts(vectors.map(([name, is]) => [name || "default", is]))
        : muted("none"),
      element("h3", {}, "Payload indexes"),
      indexes.length > 0 ? facts(indexes.map(([key, it]) => [key, it.data_type])) : muted("none"),
    );
    return page({ starts: [undefined] });
  });
}
