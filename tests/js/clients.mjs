// Each function makes a collection, stores three points, and queries it before and after a delete.
// It answers the hits of both queries, which tests/python/test_js_clients.py checks.

import { Distance, QdrantClient as GrpcClient } from "@qdrant/js-client-grpc";
import { QdrantClient as RestClient } from "@qdrant/js-client-rest";

const IDS = [1, 2, 3];

/** @param {string} url @param {string} name */
export async function http(url, name) {
  const client = new RestClient({ url });
  await client.createCollection(name, { vectors: { size: 2, distance: "Euclid" } });
  const points = IDS.map((id) => ({ id, vector: [id, 0], payload: { tag: `tag ${id}` } }));
  await client.upsert(name, { points });
  const query = async () => {
    const { points } = await client.query(name, { query: [0, 0], limit: 2, with_payload: true });
    return points.map((hit) => [hit.id, hit.score, hit.payload?.tag]);
  };
  const before = await query();
  await client.delete(name, { points: [1] });
  return [before, await query()];
}

/** @param {string} url @param {string} collectionName */
export async function grpc(url, collectionName) {
  const client = new GrpcClient({ url });
  const params = { size: 2n, distance: Distance.Euclid };
  await client.api("collections").create({
    collectionName,
    vectorsConfig: { config: { case: "params", value: params } },
  });
  const points = client.api("points");
  await points.upsert({
    collectionName,
    points: IDS.map((id) => ({
      id: { pointIdOptions: { case: "num", value: BigInt(id) } },
      vectors: { vectorsOptions: { case: "vector", value: { data: [id, 0] } } },
      payload: { tag: { kind: { case: "stringValue", value: `tag ${id}` } } },
    })),
  });
  const query = async () => {
    const { result } = await points.query({
      collectionName,
      query: {
        variant: {
          case: "nearest",
          value: { variant: { case: "dense", value: { data: [0, 0] } } },
        },
      },
      limit: 2n,
      withPayload: { selectorOptions: { case: "enable", value: true } },
    });
    return result.map((hit) => [
      Number(hit.id?.pointIdOptions.value),
      hit.score,
      hit.payload.tag?.kind.value,
    ]);
  };
  const before = await query();
  await points.delete({
    collectionName,
    points: {
      pointsSelectorOneOf: {
        case: "points",
        value: { ids: [{ pointIdOptions: { case: "num", value: 1n } }] },
      },
    },
  });
  return [before, await query()];
}
