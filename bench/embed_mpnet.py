"""Embeds a JSON list of texts from standard input, into the .npy file that its argument names.

datasets.py runs it, in an environment that has sentence-transformers.
"""

import json
import sys

import numpy as np
from sentence_transformers import SentenceTransformer

if __name__ == "__main__":
    model = SentenceTransformer("sentence-transformers/all-mpnet-base-v2")
    np.save(sys.argv[1], model.encode(json.load(sys.stdin), normalize_embeddings=True))
