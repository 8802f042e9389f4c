"""Processes on free loopback ports, all of which end with the `with` block."""

import random
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
HOST = "127.0.0.1"
PATIENCE = 120
MIB = 1 << 20

# Above the ports of the tests and below those of outgoing connections.
_ports = iter(random.sample(range(27000, 32000), 5000))


@dataclass(frozen=True)
class Options:
    binary: Path
    rounds: int
    seconds: float
    quick: bool


def script(name: str, *arguments: str) -> str:
    """Runs one of scripts/ and returns what it prints."""
    command = [str(ROOT / "scripts" / name), *arguments]
    return subprocess.check_output(command, text=True).strip()


def free_port() -> int:
    while True:
        port = next(_ports)
        with suppress(OSError), socket.create_server((HOST, port)):
            return port


def wait_until(what: str, condition: Callable[[], bool], pause: float = 0.002) -> None:
    """Polls `condition`, taking a failed connection for a no."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        with suppress(ConnectionError):
            if condition():
                return
        time.sleep(pause)
    raise RuntimeError(f"gave up waiting until {what}")


class Service:
    """A process that listens on `port`."""

    def __init__(self, command: Sequence[str], port: int, directory: Path) -> None:
        self.command, self.port, self.directory = command, port, directory

    @property
    def address(self) -> str:
        return f"{HOST}:{self.port}"

    def start(self) -> None:
        with (self.directory / "log").open("a") as log:
            self.process = subprocess.Popen(
                self.command, cwd=self.directory, stdout=log, stderr=log
            )
        wait_until(f"{self.command[0]} listens", self._listens)

    def _listens(self) -> bool:
        if self.process.poll() is not None:
            log = (self.directory / "log").read_text()
            raise RuntimeError(f"{self.command[0]} ended:\n{log}")
        socket.create_connection((HOST, self.port)).close()
        return True

    def kill(self) -> None:
        if hasattr(self, "process"):
            self.process.kill()
            self.process.wait()

    def cpu_seconds(self) -> float:
        """User and system time of all threads, from the clock that `clock_getcpuclockid` names."""
        return time.clock_gettime(~self.process.pid << 3 | 2)

    def peak_mib(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024


class Lab(ExitStack):
    def __init__(self, options: Options) -> None:
        super().__init__()
        self.options = options

    def start(self, command: Sequence[str], port: int, config: str = "") -> Service:
        """Runs `command` in a new directory, in which `config.yaml` holds `config`."""
        directory = Path(self.enter_context(tempfile.TemporaryDirectory()))
        (directory / "config.yaml").write_text(config)
        service = Service(command, port, directory)
        self.callback(service.kill)
        service.start()
        return service
