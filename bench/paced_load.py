"""Requests at a steady rate, whose latency counts from the moment that each was due.

A stall therefore shows in every request that it delays, not only in the one that met it.
"""

import itertools
import select
import socket
import time
from dataclasses import dataclass, field
from threading import Event

from http_load import Exchange

CONNECTIONS = 64


@dataclass
class PacedLoad:
    address: tuple[str, int]
    requests: list[bytes]
    rate: float
    due: list[float] = field(default_factory=list)
    latency_ms: list[float] = field(default_factory=list)

    def run_until(self, done: Event) -> None:
        idle = [socket.create_connection(self.address) for _ in range(CONNECTIONS)]
        for stream in idle:
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        waiting: dict[socket.socket, Exchange] = {}
        requests, next_due = itertools.cycle(self.requests), time.time()
        while waiting or not done.is_set():
            while idle and next_due <= time.time() and not done.is_set():
                stream = idle.pop()
                waiting[stream] = Exchange(next_due)
                stream.sendall(next(requests))
                next_due += 1 / self.rate
            pause = max(0.0, next_due - time.time()) if idle else 0.1
            for stream in select.select(list(waiting), [], [], pause)[0]:
                exchange, more = waiting[stream], stream.recv(1 << 16)
                assert more, "the server closed a connection"
                exchange.answer += more
                if exchange.is_whole():
                    assert exchange.status == 200, exchange.answer
                    self.due.append(waiting.pop(stream).sent)
                    self.latency_ms.append((time.time() - exchange.sent) * 1e3)
                    idle.append(stream)
        for stream in idle:
            stream.close()
