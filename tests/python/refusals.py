"""Expects a refusal, from either front."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import grpc
import pytest
from qdrant_client.http.exceptions import UnexpectedResponse

CODES = {
    400: grpc.StatusCode.INVALID_ARGUMENT,
    401: grpc.StatusCode.UNAUTHENTICATED,
    403: grpc.StatusCode.PERMISSION_DENIED,
    404: grpc.StatusCode.NOT_FOUND,
    408: grpc.StatusCode.DEADLINE_EXCEEDED,
    409: grpc.StatusCode.ALREADY_EXISTS,
    413: grpc.StatusCode.RESOURCE_EXHAUSTED,
    422: grpc.StatusCode.INVALID_ARGUMENT,
    501: grpc.StatusCode.UNIMPLEMENTED,
}


@contextmanager
def refused(status: int, pattern: str) -> Iterator[None]:
    with pytest.raises((UnexpectedResponse, grpc.RpcError)) as caught:
        yield
    error = caught.value
    if isinstance(error, UnexpectedResponse):
        found, expected, message = error.status_code, status, error.content.decode()
    else:
        found, expected, message = error.code(), CODES[status], error.details()
    assert found == expected, message
    assert re.search(pattern, message), message
