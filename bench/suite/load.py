"""Load from redis-benchmark, in interleaved rounds."""

import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import nan
from statistics import median

from .client import Client
from .lab import HOST, PATIENCE, Options, Service, wait_until

KEY = "key:__rand_int__"
VALUE = "v" * 100


@dataclass(frozen=True)
class Workload:
    name: str
    command: str
    pipeline: int = 1
    clients: int = 50
    keys: int = 100_000


GET = Workload("GET, -P 16", f"GET {KEY}", pipeline=16)
SET = Workload("SET, -P 16", f"SET {KEY} {VALUE}", pipeline=16)


@dataclass(frozen=True)
class Sample:
    rate: float
    p50_ms: float
    p99_ms: float
    cpu_us: float
    # The rate if the clock runs until the other DC has the last write.
    delivered_rate: float = nan


@dataclass(frozen=True)
class Contender:
    name: str
    service: Service
    # The servers of the other DC, where writes count only once they have arrived.
    remote: list[Service] = field(default_factory=list)


@dataclass
class Result:
    samples: list[Sample] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    def of(self, figure: Callable[[Sample], float]) -> float:
        """The median, or NaN after any error, so that failing fast cannot look fast."""
        return nan if self.errors else median(map(figure, self.samples))

    @property
    def rate(self) -> float:
        return self.of(lambda sample: sample.rate)


def fill(service: Service, prefix: str, keys: int, value: str) -> None:
    """Writes every key that `PREFIX:__rand_int__` can stand for."""
    client = Client(service.port)
    for start in range(0, keys, 100):
        client.pipeline(
            [f"SET {prefix}:{n:012} {value}" for n in range(start, start + 100)]
        )


def run(service: Service, workload: Workload, requests: int) -> Sample:
    """Raises at an error reply: redis-benchmark stops at the first."""
    batch = workload.pipeline * workload.clients
    requests = max(requests // batch, 1) * batch
    command = (
        f"redis-benchmark -h {HOST} -p {service.port} --csv -n {requests} -r {workload.keys} "
        f"-c {workload.clients} -P {workload.pipeline} {workload.command}"
    )
    cpu = service.cpu_seconds()
    try:
        done = subprocess.run(
            command.split(),
            capture_output=True,
            text=True,
            timeout=PATIENCE,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise RuntimeError("redis-benchmark did not finish") from None
    cpu = service.cpu_seconds() - cpu
    if done.returncode != 0:
        raise RuntimeError(done.stderr.strip().rpartition("\n")[2])
    row = done.stdout.strip().replace('"', "").split(",")
    rate, _mean, _min, p50, _p95, p99, _max = map(float, row[-7:])
    return Sample(rate, p50, p99, cpu / requests * 1e6)


def wait_for_delivery(entry: Service, remote: list[Service]) -> None:
    """Writes markers, enough for every shard to get one, and waits until the remote has them."""
    stamp = time.monotonic_ns()
    markers = [f"marker:{stamp}:{n}" for n in range(1 if len(remote) == 1 else 32)]
    Client(entry.port).pipeline([f"SET {marker} 1" for marker in markers])
    clients = [Client(server.port) for server in remote]

    def has(client: Client, marker: str) -> bool:
        client.send(f"EXISTS {marker}")
        return client.input.readline() == b":1\r\n"

    def arrived() -> bool:
        while markers and any(has(client, markers[-1]) for client in clients):
            markers.pop()
        return not markers

    wait_until("the other DC has the last write", arrived)


def _round(contender: Contender, workload: Workload, requests: int) -> Sample:
    sample = run(contender.service, workload, requests)
    if not contender.remote:
        return sample
    start = time.monotonic()
    wait_for_delivery(contender.service, contender.remote)
    seconds = requests / sample.rate + time.monotonic() - start
    return replace(sample, delivered_rate=requests / seconds)


def compare(
    options: Options, workload: Workload, contenders: list[Contender]
) -> dict[str, Result]:
    """A first, short round warms each contender up and sizes its others."""
    results = {contender.name: Result() for contender in contenders}
    warm_up = max(20 * workload.clients * workload.pipeline, 500)
    requests = dict.fromkeys(results, warm_up)
    for number in range(options.rounds + 1):
        turn = number % len(contenders)
        for contender in contenders[turn:] + contenders[:turn]:
            name = contender.name
            try:
                sample = _round(contender, workload, requests[name])
            except RuntimeError as error:
                results[name].errors.append(str(error))
                continue
            requests[name] = int(min(sample.rate, 1e7) * options.seconds)
            if number > 0:
                results[name].samples.append(sample)
    return results
