// Calls the server that the page came from, with the key if there is one.

/**
 * @typedef {{phase: string, fraction: number}} Progress
 *
 * @typedef {object} Replica
 * @property {string} node
 * @property {boolean} primary
 * @property {boolean} in_sync
 * @property {boolean} leaving
 * @property {number | null} points
 * @property {Progress | null} work
 * @property {string | null} error
 *
 * @typedef {object} Collection
 * @property {string} name
 * @property {number} replicas
 * @property {boolean} loading
 * @property {{state: unknown, progress: Progress} | null} rebuild
 * @property {{state: unknown, progress: Progress, shards: number} | null} reshard
 * @property {{replicas: Replica[]}[]} shards
 *
 * @typedef {object} ClusterNode
 * @property {string} name
 * @property {boolean} alive
 * @property {boolean} draining
 * @property {string | null} address
 * @property {string | null} zone
 * @property {string | null} release
 * @property {number | null} disk_free_bytes
 *
 * @typedef {object} Status
 * @property {boolean} healthy
 * @property {string[]} problems
 * @property {ClusterNode[]} nodes
 * @property {Collection[]} collections
 */

const KEY_ITEM = "dvs-key";

/** How long the server may work on a call. */
const TIMEOUT_SECONDS = 30;

/** Fires `refused` when the server wants a key, or another one. */
export const keyEvents = new EventTarget();

export const storedKey = () => sessionStorage.getItem(KEY_ITEM);

/** @param {string | null} key */
export function storeKey(key) {
  if (key === null) sessionStorage.removeItem(KEY_ITEM);
  else sessionStorage.setItem(KEY_ITEM, key);
}

/**
 * Reads JSON. An integer that a number would round, as many ids are, keeps its digits, and
 * `JSON.stringify` writes them again.
 * @param {string} text
 */
export function parse(text) {
  const { rawJSON } = /** @type {{rawJSON?: (digits: string) => object}} */ (JSON);
  /** @type {(key: string, value: unknown, context?: {source?: string}) => unknown} */
  const keepDigits = (_, value, context) => {
    if (!Number.isInteger(value) || Number.isSafeInteger(value)) return value;
    if (!rawJSON || !context?.source) throw new Error("this browser cannot read 64-bit integers");
    return rawJSON(context.source);
  };
  return JSON.parse(text, keepDigits);
}

/**
 * The text of an answer. A refusal throws the server's own words.
 * @param {string} path
 * @param {object} [body]
 * @param {number} timeoutSeconds
 */
export async function fetchText(path, body, timeoutSeconds = TIMEOUT_SECONDS) {
  const key = storedKey();
  const headers = new Headers(body && { "content-type": "application/json" });
  // A header holds bytes, and the server compares those of UTF-8.
  if (key) headers.set("api-key", String.fromCharCode(...new TextEncoder().encode(key)));
  const response = await fetch(`${path}?timeout=${timeoutSeconds}`, {
    method: body ? "POST" : "GET",
    body: body && JSON.stringify(body),
    headers,
    cache: "no-store",
    signal: AbortSignal.timeout((timeoutSeconds + TIMEOUT_SECONDS) * 1000),
  }).catch(() => {
    throw new Error("the server does not answer");
  });
  const text = await response.text();
  if (response.ok) return text;
  if (response.status === 401 && key === storedKey()) keyEvents.dispatchEvent(new Event("refused"));
  const isOurs = response.headers.get("content-type") === "application/json";
  throw new Error((isOurs && parse(text).status?.error) || `HTTP status ${response.status}`);
}

/** @param {Parameters<typeof fetchText>} request */
export const call = async (...request) => parse(await fetchText(...request)).result;

/** @param {string} name */
export const pathOf = (name) => `/collections/${encodeURIComponent(name)}`;
