"""An HTTP client that costs little CPU, since it shares the machine with the server."""

import json
import selectors
import socket
import time
from dataclasses import dataclass, field
from typing import Any


def request(path: str, body: Any, method: str = "POST") -> bytes:
    text = b"" if body is None else json.dumps(body, separators=(",", ":")).encode()
    head = f"{method} {path} HTTP/1.1\r\nhost: dvs\r\ncontent-length: {len(text)}\r\n\r\n"
    return head.encode() + text


@dataclass
class Exchange:
    sent: float
    seconds: float = 0
    answer: bytes = field(default=b"", repr=False)

    @property
    def status(self) -> int:
        return int(self.answer[9:12])

    def is_whole(self) -> bool:
        head, end, body = self.answer.partition(b"\r\n\r\n")
        return bool(end) and len(body) == int(head.split(b"content-length: ")[1].split()[0])

    def result(self) -> Any:
        assert self.status == 200, self.answer
        return json.loads(self.answer.partition(b"\r\n\r\n")[2])["result"]


def send(
    address: tuple[str, int], requests: list[bytes], connections: int, rate: float | None = None
) -> tuple[list[Exchange], float]:
    """Sends each request once, on a free connection: at once, or at `rate` a second whether or
    not earlier ones have been answered. Gives the exchanges, and the seconds that all took."""
    idle = [socket.create_connection(address) for _ in range(connections)]
    selector = selectors.DefaultSelector()
    for stream in idle:
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        selector.register(stream, selectors.EVENT_READ)
    exchanges: list[Exchange] = []
    waiting: dict[Any, Exchange] = {}
    started = time.perf_counter()
    while waiting or len(exchanges) < len(requests):
        due = len(requests) if rate is None else (time.perf_counter() - started) * rate
        while idle and len(exchanges) < min(due, len(requests)):
            stream, text = idle.pop(), requests[len(exchanges)]
            exchanges.append(waiting.setdefault(stream, Exchange(time.perf_counter())))
            stream.sendall(text)
        for key, _ in selector.select(None if rate is None else 0.001):
            ready: Any = key.fileobj
            exchange, more = waiting[ready], ready.recv(1 << 18)
            assert more, "the server closed a connection"
            exchange.answer += more
            if exchange.is_whole():
                exchange.seconds = time.perf_counter() - waiting.pop(ready).sent
                idle.append(ready)
    seconds = time.perf_counter() - started
    selector.close()
    for stream in idle:
        stream.close()
    return exchanges, seconds
