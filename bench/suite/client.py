"""Just enough of a Redis client to set things up and watch them."""

import socket
from typing import Any

from .lab import HOST, PATIENCE


class ErrorReply(RuntimeError):
    pass


def encode(command: str) -> bytes:
    words = command.split()
    lines = [f"*{len(words)}", *(f"${len(word)}\r\n{word}" for word in words), ""]
    return "\r\n".join(lines).encode()


class Client:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection((HOST, port), PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.input = self.socket.makefile("rb")

    def send(self, *commands: str) -> None:
        self.socket.sendall(b"".join(map(encode, commands)))

    def read(self) -> Any:
        line = self.input.readline().decode().rstrip()
        if not line:
            raise ConnectionError("the connection was closed")
        kind, rest = line[0], line[1:]
        if kind == "-":
            raise ErrorReply(rest)
        if kind in "+:":
            return rest
        if rest == "-1":
            return None
        if kind == "$":
            return self.input.read(int(rest) + 2)[:-2].decode()
        return [self.read() for _ in range(int(rest))]

    def run(self, command: str) -> Any:
        self.send(command)
        return self.read()

    def pipeline(self, commands: list[str]) -> list[Any]:
        self.send(*commands)
        return [self.read() for _ in commands]


def answers(port: int, command: str, part: str) -> bool:
    """Whether the reply is no error and contains `part`."""
    try:
        return part in str(Client(port).run(command))
    except ErrorReply:
        return False
