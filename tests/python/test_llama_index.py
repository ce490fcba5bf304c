"""LlamaIndex's Qdrant store, pointed at dvs and otherwise unchanged."""

import asyncio
from typing import Any

from embedding import TEXTS, embed
from llama_index.core import Document, StorageContext, VectorStoreIndex
from llama_index.core.embeddings import BaseEmbedding
from llama_index.core.node_parser import SentenceSplitter
from llama_index.core.schema import TextNode
from llama_index.core.vector_stores import (
    FilterOperator,
    MetadataFilter,
    MetadataFilters,
    VectorStoreQuery,
)
from llama_index.vector_stores.qdrant import QdrantVectorStore
from qdrant_client import AsyncQdrantClient, QdrantClient
from servers import Server

SOFA, BED, DOG, RUST, PYTHON = TEXTS


class Words(BaseEmbedding):
    def _get_text_embedding(self, text: str) -> list[float]:
        return embed(text)

    def _get_query_embedding(self, query: str) -> list[float]:
        return embed(query)

    async def _aget_query_embedding(self, query: str) -> list[float]:
        return embed(query)


def test_an_index_retrieves_filters_and_deletes(client: QdrantClient, name: str) -> None:
    documents = [Document(text=text, metadata=data, id_=text) for text, data in TEXTS.items()]
    # The default tokenizers would download their data.
    splitter = SentenceSplitter(tokenizer=str.split, chunking_tokenizer_fn=str.splitlines)
    storage = StorageContext.from_defaults(vector_store=QdrantVectorStore(name, client=client))
    VectorStoreIndex.from_documents(
        documents, storage, embed_model=Words(), transformations=[splitter]
    )
    store = QdrantVectorStore(name, client=client)
    index = VectorStoreIndex.from_vector_store(store, Words(), transformations=[splitter])

    def found(key: str = "year", operator: str = ">", value: Any = 0) -> list[str]:
        only = MetadataFilter(key=key, operator=FilterOperator(operator), value=value)
        retriever = index.as_retriever(similarity_top_k=2, filters=MetadataFilters(filters=[only]))
        return [node.get_content() for node in retriever.retrieve(SOFA)]

    assert found() == [SOFA, BED]
    assert found("topic", "==", "code") == found("topic", "!=", "pets") == [PYTHON, RUST]
    assert found("year", ">=", 2023) == [DOG, PYTHON]
    assert found("year", "in", [2015, 2021]) == [BED, RUST]
    index.delete_ref_doc(SOFA)
    assert found() == [BED, DOG]
    assert len(store.get_nodes()) == 4
    store.clear()
    assert not client.collection_exists(name)


def test_the_asynchronous_store_works(server: Server, name: str) -> None:
    async def nearest() -> list[str]:
        store = QdrantVectorStore(name, aclient=AsyncQdrantClient(url=server.url))
        await store.async_add([TextNode(text=text, embedding=embed(text)) for text in TEXTS])
        answer = await store.aquery(VectorStoreQuery(embed(RUST), similarity_top_k=2))
        return [node.get_content() for node in answer.nodes or []]

    assert asyncio.run(nearest()) == [RUST, PYTHON]
