"""LangChain's Qdrant store, pointed at dvs and otherwise unchanged."""

import pytest
from embedding import TEXTS, embed
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_qdrant import QdrantVectorStore
from qdrant_client import models
from servers import Server

SOFA, BED, DOG, RUST, PYTHON = TEXTS


class Words(Embeddings):
    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return [embed(text) for text in texts]

    def embed_query(self, text: str) -> list[float]:
        return embed(text)


def texts(documents: list[Document]) -> list[str]:
    return [document.page_content for document in documents]


@pytest.mark.parametrize("vector_name", ["", "dense"])
def test_a_store_adds_searches_and_deletes(server: Server, name: str, vector_name: str) -> None:
    documents = [Document(text, metadata=metadata) for text, metadata in TEXTS.items()]
    where = {"url": server.url, "collection_name": name, "vector_name": vector_name}
    QdrantVectorStore.from_documents(documents, Words(), **where)
    store = QdrantVectorStore.from_existing_collection(
        name, Words(), url=server.url, vector_name=vector_name
    )

    (best, score), *_ = store.similarity_search_with_score(SOFA)
    assert (best.page_content, best.metadata["year"], score) == (SOFA, 2019, pytest.approx(1))
    assert texts(store.as_retriever(search_kwargs={"k": 2}).invoke(SOFA)) == [SOFA, BED]
    topic = models.FieldCondition(key="metadata.topic", match=models.MatchValue(value="code"))
    assert texts(store.similarity_search(SOFA, filter=models.Filter(must=[topic]))) == [
        PYTHON,
        RUST,
    ]
    varied = texts(store.max_marginal_relevance_search("cat sleeps sofa", k=2, lambda_mult=0.5))
    assert varied[0] == SOFA
    assert varied[1] != BED

    (new,) = store.add_texts(["a parrot talks"])
    assert texts(store.get_by_ids([str(new)])) == texts(store.similarity_search("parrot", k=1))
    assert store.delete([new])
    assert store.get_by_ids([str(new)]) == []

    again = QdrantVectorStore.from_texts([RUST], Words(), force_recreate=True, **where)
    assert texts(again.similarity_search(SOFA)) == [RUST]
