"""Texts, and an embedding that needs no model: texts are near when they share words."""

import zlib

DIMENSION = 256
TEXTS = {
    "the cat sleeps on the warm sofa": {"topic": "pets", "year": 2019},
    "the cat sleeps on the warm bed": {"topic": "pets", "year": 2021},
    "a dog chases the cat": {"topic": "pets", "year": 2023},
    "rust compiles to fast machine code": {"topic": "code", "year": 2015},
    "python code sleeps between retries": {"topic": "code", "year": 2024},
}


def embed(text: str) -> list[float]:
    vector = [0.0] * DIMENSION
    for word in text.lower().split():
        vector[zlib.crc32(word.encode()) % DIMENSION] += 1
    return vector
