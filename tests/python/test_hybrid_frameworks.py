"""The hybrid modes of LangChain, LlamaIndex and Haystack, and mem0's store, all unchanged.

Each test also runs against the local mode of Qdrant's client, which shows that it expects what
Qdrant does.
"""

import os
import sys
import uuid
import zlib
from collections import Counter
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from servers import TARGET, Server

# Haystack and mem0 read these when they are imported. Without them, both send usage data to their
# makers and write to the home folder.
os.environ["HAYSTACK_TELEMETRY_ENABLED"] = "false"
os.environ["MEM0_TELEMETRY"] = "false"
os.environ["MEM0_DIR"] = str(TARGET / "tmp" / "mem0")

import haystack
import langchain_qdrant
import numpy as np
import pytest
from embedding import DIMENSION, TEXTS, embed
from haystack.dataclasses import SparseEmbedding
from haystack.document_stores.types import DuplicatePolicy
from haystack_integrations.components.retrievers.qdrant import (
    QdrantEmbeddingRetriever,
    QdrantHybridRetriever,
    QdrantSparseEmbeddingRetriever,
)
from haystack_integrations.document_stores.qdrant import QdrantDocumentStore
from langchain_qdrant import RetrievalMode
from llama_index.core.schema import NodeRelationship, RelatedNodeInfo, TextNode
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters, VectorStoreQuery
from llama_index.core.vector_stores.types import VectorStoreQueryMode
from llama_index.vector_stores.qdrant import QdrantVectorStore
from mem0.vector_stores.qdrant import Qdrant
from qdrant_client import QdrantClient, models
from test_langchain import Words

pytestmark = pytest.mark.filterwarnings("ignore:Payload indexes have no effect in the local")

SOFA, BED, DOG, RUST, PYTHON = TEXTS
# The dense embedding finds SOFA and then BED by this, and the sparse one RUST and then PYTHON.
QUERY = "warm sofa compiler machines pythonic"


def embed_sparse(text: str) -> tuple[list[int], list[float]]:
    """Counts the stems of the long words, so that it finds other texts than `embed` does."""
    counts = Counter(zlib.crc32(word[:5].encode()) for word in text.split() if len(word) >= 5)
    return list(counts), [float(count) for count in counts.values()]


@pytest.fixture(params=["local", "dvs"])
def location(request: pytest.FixtureRequest) -> str:
    if request.param == "local":
        return ":memory:"
    server: Server = request.getfixturevalue("server")
    return server.url


class Stems(langchain_qdrant.SparseEmbeddings):
    def embed_documents(self, texts: list[str]) -> list[langchain_qdrant.SparseVector]:
        return [self.embed_query(text) for text in texts]

    def embed_query(self, text: str) -> langchain_qdrant.SparseVector:
        indices, values = embed_sparse(text)
        return langchain_qdrant.SparseVector(indices=indices, values=values)


def langchain_store(
    location: str, name: str, mode: RetrievalMode
) -> langchain_qdrant.QdrantVectorStore:
    return langchain_qdrant.QdrantVectorStore.from_texts(
        list(TEXTS),
        Words() if mode == RetrievalMode.HYBRID else None,
        list(TEXTS.values()),
        location=location,
        collection_name=name,
        retrieval_mode=mode,
        sparse_embedding=Stems(),
    )


def langchain_scores(
    store: langchain_qdrant.QdrantVectorStore, query: str, k: int, **options: Any
) -> dict[str, float]:
    found = store.similarity_search_with_score(query, k, **options)
    return {document.page_content: score for document, score in found}


def test_langchain_searches_sparse_vectors_alone(location: str, name: str) -> None:
    store = langchain_store(location, name, RetrievalMode.SPARSE)
    assert list(langchain_scores(store, QUERY, 5).items()) == [(RUST, 2), (PYTHON, 1)]
    assert langchain_scores(store, "nothing matches", 5) == {}
    (new,) = store.add_texts(["a parrot talks"])
    assert langchain_scores(store, "parrots", 5) == {"a parrot talks": 1}
    assert store.delete([new])
    assert langchain_scores(store, "parrots", 5) == {}


def test_langchain_fuses_dense_and_sparse_hits(location: str, name: str) -> None:
    store = langchain_store(location, name, RetrievalMode.HYBRID)
    assert langchain_scores(store, QUERY, 2) == {SOFA: 0.5, RUST: 0.5}
    assert langchain_scores(store, RUST, 1) == {RUST: 1}
    recent = models.FieldCondition(key="metadata.year", range=models.Range(gt=2020))
    only = models.Filter(must=[recent])
    assert langchain_scores(store, "warm sofa", 1, filter=only) == {BED: 0.5}
    assert langchain_scores(store, "python machines", 1, filter=only) == {PYTHON: 1}
    by_distribution = models.FusionQuery(fusion=models.Fusion.DBSF)
    assert langchain_scores(store, QUERY, 2, hybrid_fusion=by_distribution).keys() == {SOFA, RUST}


def test_llama_index_searches_in_each_mode(location: str, name: str) -> None:
    def encode(texts: list[str]) -> tuple[list[list[int]], list[list[float]]]:
        vectors = [embed_sparse(text) for text in texts]
        return [indices for indices, _ in vectors], [values for _, values in vectors]

    client = QdrantClient(location)

    def connect() -> QdrantVectorStore:
        return QdrantVectorStore(
            name, client, enable_hybrid=True, sparse_doc_fn=encode, sparse_query_fn=encode
        )

    nodes = [
        TextNode(text=text, embedding=embed(text), metadata=data) for text, data in TEXTS.items()
    ]
    for node in nodes:
        node.relationships[NodeRelationship.SOURCE] = RelatedNodeInfo(node_id=node.text)
    connect().add(list(nodes))
    store = connect()

    def found(mode: str, **options: Any) -> list[str]:
        query = VectorStoreQuery(
            embed(QUERY), 2, query_str=QUERY, mode=VectorStoreQueryMode(mode), **options
        )
        return [node.get_content() for node in store.query(query).nodes or []]

    assert found("default") == [SOFA, BED]
    assert found("sparse") == [RUST, PYTHON]
    assert found("hybrid", alpha=0.7) == [SOFA, RUST]
    assert found("hybrid", alpha=0.3) == [RUST, SOFA]
    pets = MetadataFilters(filters=[MetadataFilter(key="topic", value="pets")])
    assert found("hybrid", filters=pets) == [SOFA, BED]
    store.delete(RUST)
    assert found("sparse") == [PYTHON]


def haystack_sparse(text: str) -> SparseEmbedding:
    return SparseEmbedding(*embed_sparse(text))


def haystack_documents() -> list[haystack.Document]:
    return [
        haystack.Document(
            content=text,
            meta=data | {"date": f"{data['year']}-06-01T00:00:00Z"},
            embedding=embed(text),
            sparse_embedding=haystack_sparse(text),
        )
        for text, data in TEXTS.items()
    ]


def haystack_store(location: str, name: str, **options: Any) -> QdrantDocumentStore:
    return QdrantDocumentStore(
        location, index=name, embedding_dim=DIMENSION, progress_bar=False, **options
    )


def contents(answer: dict[str, list[haystack.Document]]) -> list[str | None]:
    return [document.content for document in answer["documents"]]


def condition(field: str, operator: str, value: object) -> dict[str, Any]:
    return {"field": f"meta.{field}", "operator": operator, "value": value}


def test_haystack_retrieves_by_either_vector_and_by_both(location: str, name: str) -> None:
    store = haystack_store(location, name, use_sparse_embeddings=True, sparse_idf=True)
    assert store.write_documents(haystack_documents()) == 5
    dense, sparse = embed(QUERY), haystack_sparse(QUERY)
    assert contents(QdrantEmbeddingRetriever(store, top_k=2).run(dense)) == [SOFA, BED]

    by_keywords = QdrantSparseEmbeddingRetriever(store, return_embedding=True)
    best, second = by_keywords.run(sparse)["documents"]
    assert (best.content, second.content) == (RUST, PYTHON)
    # Each stem is in one text of five.
    assert [best.score, second.score] == pytest.approx([2 * np.log(4), np.log(4)])
    assert best.sparse_embedding
    assert sorted(best.sparse_embedding.indices) == sorted(embed_sparse(RUST)[0])
    assert contents(by_keywords.run(sparse, filters=condition("year", ">", 2020))) == [PYTHON]

    hybrid = QdrantHybridRetriever(store)
    assert contents(hybrid.run(embed(RUST), sparse, top_k=2)) == [RUST, PYTHON]
    pets = condition("topic", "==", "pets")
    chase = haystack_sparse("chases")
    assert contents(hybrid.run(embed(SOFA), chase, filters=pets)) == [DOG, SOFA, BED]
    grouped = hybrid.run(embed(SOFA), chase, group_by="meta.topic", group_size=1)
    assert contents(grouped) == [DOG, PYTHON]


@pytest.mark.parametrize("sparse", [False, True])
def test_haystack_stores_documents_without_an_embedding(
    location: str, name: str, sparse: bool
) -> None:
    store = haystack_store(location, name, use_sparse_embeddings=sparse)
    store.write_documents([haystack.Document(id=text, content=text) for text in TEXTS])
    assert store.count_documents() == 5
    assert {document.content for document in store.filter_documents()} == TEXTS.keys()
    retriever = QdrantEmbeddingRetriever(store)
    assert contents(retriever.run(embed(SOFA))) == []
    embedded = haystack.Document(id=BED, content=BED, embedding=embed(BED))
    store.write_documents([embedded], DuplicatePolicy.OVERWRITE)
    assert contents(retriever.run(embed(SOFA))) == [BED]
    store.delete_documents([BED, DOG])
    assert (store.count_documents(), contents(retriever.run(embed(SOFA)))) == (3, [])


def test_haystack_filters_documents(location: str, name: str) -> None:
    schemas = {"meta.topic": "keyword", "meta.year": "integer", "meta.date": "datetime"}
    indexes = [{"field_name": field, "field_schema": kind} for field, kind in schemas.items()]
    store = haystack_store(
        location, name, use_sparse_embeddings=True, payload_fields_to_index=indexes
    )
    store.write_documents(haystack_documents())

    def found(operator: str, *conditions: dict[str, Any]) -> set[str | None]:
        filters = {"operator": operator, "conditions": list(conditions)}
        return {document.content for document in store.filter_documents(filters)}

    code, recent = condition("topic", "==", "code"), condition("year", ">=", 2023)
    assert found("AND", code, recent) == {PYTHON}
    assert found("OR", code, recent) == {DOG, RUST, PYTHON}
    assert found("NOT", code) == found("AND", condition("topic", "!=", "code")) == {SOFA, BED, DOG}
    assert found("AND", condition("year", "in", [2015, 2021])) == {BED, RUST}
    assert found("AND", condition("date", "<", "2019-06-02T00:00:00Z")) == {SOFA, RUST}
    assert store.delete_by_filter(code) == 2
    assert store.count_documents() == 3


class SparseTextEmbedding:
    """Takes the place of the class of fastembed that mem0 uses, which downloads a model."""

    def __init__(self, model_name: str) -> None:
        assert model_name == "Qdrant/bm25"

    def embed(self, texts: list[str]) -> Iterator[SimpleNamespace]:
        for indices, values in map(embed_sparse, texts):
            yield SimpleNamespace(indices=np.array(indices), values=np.array(values))


def test_mem0_stores_searches_and_updates(
    location: str, name: str, monkeypatch: pytest.MonkeyPatch
) -> None:
    fastembed = SimpleNamespace(SparseTextEmbedding=SparseTextEmbedding)
    monkeypatch.setitem(sys.modules, "fastembed", fastembed)
    client = QdrantClient(location)
    ids = {text: str(uuid.uuid5(uuid.NAMESPACE_OID, text)) for text in TEXTS}
    payloads = [
        {"data": text, "user_id": data["topic"], "created_at": f"{data['year']}-06-01T00:00:00Z"}
        for text, data in TEXTS.items()
    ]
    vectors = [embed(text) for text in TEXTS]
    Qdrant(name, DIMENSION, client).insert(vectors, payloads, list(ids.values()))
    store = Qdrant(name, DIMENSION, client)

    def texts(points: list[Any]) -> list[str]:
        return [point.payload["data"] for point in points]

    assert texts(store.search(QUERY, embed(QUERY), 2)) == [SOFA, BED]
    assert texts(store.search(SOFA, embed(SOFA), 5, {"user_id": "code"})) == [PYTHON, RUST]
    assert texts(store.keyword_search(QUERY)) == [RUST, PYTHON]
    assert texts(store.keyword_search(QUERY, 5, {"created_at": {"gte": "2020-01-01"}})) == [PYTHON]
    batch = store.search_batch([DOG, RUST], [embed(DOG), embed(RUST)])
    assert [texts(points) for points in batch] == [[DOG], [RUST]]

    store.update(ids[DOG], embed("a parrot talks"), {"data": "a parrot talks"})
    assert texts(store.keyword_search("parrots chases")) == ["a parrot talks"]
    store.update(ids[RUST], vector=embed("cargo"))
    store.update(ids[RUST], payload={"user_id": "other"})
    assert texts(store.search("cargo", embed("cargo"), 1)) == [RUST]
    assert texts(store.keyword_search("compiler", 5, {"user_id": "other"})) == [RUST]

    store.delete(ids[BED])
    assert store.get(ids[BED]) is None
    assert texts(store.list({"user_id": "pets"})[0]) == [SOFA]
    store.reset()
    assert store.col_info().points_count == 0
