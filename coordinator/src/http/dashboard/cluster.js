// The nodes, and on each the replicas of every collection's shards.

import { linkTo } from "./collections.js";
import { badge, bytes, counted, element, muted, percent, table } from "./view.js";

/** @import { ClusterNode, Collection, Replica } from "./api.js" */
/** @import { Tone } from "./view.js" */

/**
 * @param {Replica} replica
 * @param {ClusterNode} node
 * @returns {[string, Tone]}
 */
function health(replica, node) {
  if (!node.alive) return ["its node is down", "bad"];
  if (replica.error) return [replica.error, "bad"];
  if (replica.points === null && !replica.work) return ["does not answer", "bad"];
  if (!replica.in_sync) return ["behind", "warning"];
  return replica.leaving ? ["leaving", "warning"] : ["in sync", "good"];
}

/**
 * @param {number} shard
 * @param {Replica} replica
 * @param {ClusterNode} node
 */
function chip(shard, replica, node) {
  const [state, tone] = health(replica, node);
  const role = replica.primary ? "primary" : "backup";
  const parts = [
    `Shard ${shard}, ${role}: ${state}`,
    replica.points !== null && counted(replica.points, "point"),
    replica.work && `${replica.work.phase}, ${percent(replica.work.fraction)}`,
  ];
  const title = parts.filter(Boolean).join(" · ");
  const properties = { className: `replica ${role} ${tone}`, role: "img", title };
  return element("span", properties, String(shard));
}

/** @param {ClusterNode} node */
function heading(node) {
  const up = node.draining ? badge("draining", "warning") : badge("up", "good");
  const place = [node.address, node.zone && `zone ${node.zone}`];
  const free = node.disk_free_bytes !== null && `${bytes(node.disk_free_bytes)} free`;
  const lines = [place, [free, node.release && `dvs ${node.release}`]];
  return element(
    "div",
    { className: "node" },
    element("strong", {}, node.name, " ", node.alive ? up : badge("down", "bad")),
    ...lines.map((parts) => muted(parts.filter(Boolean).join(" · "))),
  );
}

/**
 * @param {ClusterNode[]} nodes
 * @param {Collection[]} collections
 */
export function shardMap(nodes, collections) {
  if (nodes.length === 0) return muted("No node has joined the cluster.");
  const rows = collections.map(({ name, shards }) => {
    const cells = nodes.map((node) => {
      const chips = shards.flatMap(({ replicas }, shard) =>
        replicas.filter((it) => it.node === node.name).map((it) => chip(shard, it, node)),
      );
      return element("div", { className: "replicas" }, ...chips);
    });
    return [linkTo(name), ...cells];
  });
  return table(["Collection", ...nodes.map(heading)], rows);
}
