"""A TCP relay that delays both directions. usage: link PORT TARGET_PORT SECONDS"""

import socket
import sys
import time
from contextlib import suppress
from queue import Queue
from threading import Thread

from .lab import HOST, MIB


def forward(source: socket.socket, sink: socket.socket, delay: float) -> None:
    chunks: Queue[tuple[float, bytes]] = Queue(maxsize=4096)

    def deliver() -> None:
        with suppress(OSError):
            for due, chunk in iter(chunks.get, (0, b"")):
                time.sleep(max(0, due - time.monotonic()))
                sink.sendall(chunk)
            sink.shutdown(socket.SHUT_WR)

    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    Thread(target=deliver).start()
    with suppress(OSError):
        while chunk := source.recv(MIB // 4):
            chunks.put((time.monotonic() + delay, chunk))
    chunks.put((0, b""))


def main(port: int, target: int, delay: float) -> None:
    listener = socket.create_server((HOST, port))
    while True:
        near, _ = listener.accept()
        far = socket.create_connection((HOST, target))
        Thread(target=forward, args=(near, far, delay)).start()
        Thread(target=forward, args=(far, near, delay)).start()


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
