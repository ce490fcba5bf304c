"""Requests at a steady rate, whose latency counts from the moment that each was due.

A stall therefore shows in every request that it delays, not only in the one that met it. To add
no stalls of its own, the sender has a process to itself, at a high priority where that is allowed,
and takes the time of an answer from the kernel.
"""

import gc
import itertools
import multiprocessing
import os
import select
import socket
import struct
import time
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection

import numpy as np
from http_load import Exchange
from numpy.typing import NDArray

CONNECTIONS = 64
# Linux's number for the option, which the socket module does not name.
SO_TIMESTAMPNS = 35
TIMESPEC = struct.Struct("ll")


def receive(stream: socket.socket) -> tuple[bytes, float]:
    """Some bytes, and the time at which they reached the socket."""
    data, notes, _, _ = stream.recvmsg(1 << 16, socket.CMSG_SPACE(TIMESPEC.size))
    assert data, "the server closed a connection"
    # The kernel starts to stamp packets a moment after it is asked to.
    if not notes:
        return data, time.time()
    seconds, nanoseconds = TIMESPEC.unpack(notes[0][2])
    return data, seconds + nanoseconds / 1e9


@dataclass
class PacedLoad:
    address: tuple[str, int]
    requests: list[bytes]
    rate: float
    # For each use of `running`, a row for each request: when it was due, sent and answered.
    times: list[NDArray[np.float64]] = field(default_factory=list)

    @contextmanager
    def running(self) -> Iterator[None]:
        context = multiprocessing.get_context("fork")
        done, (ours, theirs) = context.RawValue("b", 0), context.Pipe(duplex=False)
        sender = context.Process(target=self.work, args=(lambda: bool(done.value), theirs))
        sender.start()
        theirs.close()
        try:
            yield
            done.value = 1
            self.times.append(np.frombuffer(ours.recv_bytes()).reshape(-1, 3))
        finally:
            sender.terminate()
            sender.join()

    def work(self, is_done: Callable[[], bool], results: Connection) -> None:
        gc.disable()
        with suppress(PermissionError):
            os.nice(-10)
        results.send_bytes(self.send_until(is_done))

    def send_until(self, is_done: Callable[[], bool]) -> bytes:
        idle = [socket.create_connection(self.address) for _ in range(CONNECTIONS)]
        for stream in idle:
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            stream.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        waiting: dict[socket.socket, tuple[float, Exchange]] = {}
        requests, next_due, times = itertools.cycle(self.requests), time.time(), array("d")
        while waiting or not is_done():
            while idle and next_due <= time.time() and not is_done():
                stream = idle.pop()
                waiting[stream] = next_due, Exchange(time.time())
                stream.sendall(next(requests))
                next_due += 1 / self.rate
            pause = max(0.0, next_due - time.time()) if idle else 0.1
            for stream in select.select(list(waiting), [], [], pause)[0]:
                (due, exchange), (more, arrived) = waiting[stream], receive(stream)
                exchange.answer += more
                if exchange.is_whole():
                    assert exchange.status == 200, exchange.answer
                    times.extend((due, exchange.sent, arrived))
                    del waiting[stream]
                    idle.append(stream)
        for stream in idle:
            stream.close()
        return times.tobytes()
