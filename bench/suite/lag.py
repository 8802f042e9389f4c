"""The time from a write's acknowledgement until the other DC shows it."""

import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from math import nan
from statistics import median, quantiles

from . import load, proxies, servers
from .client import Client, encode
from .lab import Lab, Service
from .load import VALUE, Contender
from .proxies import CAPTURES
from .report import Report, figure

ONE_WAY_MS = 20
RATE = 50_000
NATIVE = "native replica, no proxy"


def pairs(lab: Lab, one_way_ms: int) -> Iterator[Contender]:
    def reach(server: Service) -> Service:
        return servers.link(lab, server, one_way_ms / 1000) if one_way_ms else server

    master = servers.redis(lab)
    yield Contender(NATIVE, master, [servers.replica(lab, reach(master))])
    for capture in CAPTURES:
        local, remote = servers.redis(lab), servers.redis(lab)
        proxy = proxies.dual_write(lab, capture, local=[local], remote=[reach(remote)])
        yield Contender(f"capture: {capture}", proxy, [remote])


def probe(contender: Contender, seconds: float) -> list[float]:
    """Adds entries to a stream that a client of the remote is blocked on. In milliseconds."""
    load.wait_for_delivery(contender.service, contender.remote)
    writer, reader = Client(contender.service.port), Client(contender.remote[0].port)
    lags, last, end = [], writer.run("XADD probe * f v"), time.monotonic() + seconds
    while time.monotonic() < end:
        reader.send(f"XREAD BLOCK 0 STREAMS probe {last}")
        time.sleep(0.003)
        last = writer.run("XADD probe * f v")
        acknowledged = time.monotonic()
        reader.read()
        lags.append((time.monotonic() - acknowledged) * 1000)
    return lags


def pace(port: int, seconds: float) -> float:
    """Writes at RATE, in a batch every millisecond, and returns the rate that it reached."""
    size = RATE // 1000
    commands = [encode(f"SET key:{n:012} {VALUE}") for n in range(100 * size)]
    batches = [b"".join(commands[n::100]) for n in range(100)]
    client, expected = Client(port), b"+OK\r\n" * size
    ticks, start = int(seconds * 1000), time.monotonic()
    for tick in range(ticks):
        time.sleep(max(0, start + tick / 1000 - time.monotonic()))
        client.socket.sendall(batches[tick % 100])
        if client.input.read(len(expected)) != expected:
            raise RuntimeError("a write was refused")
    return ticks * size / (time.monotonic() - start)


def sample(
    lab: Lab, one_way_ms: int, loaded: bool, rows: list[list[str]]
) -> dict[str, float]:
    """Adds a row for each contender, and returns the medians of those that kept up."""
    seconds = lab.options.seconds
    with Lab(lab.options) as own, ProcessPoolExecutor(1) as pool:
        contenders = list(pairs(own, one_way_ms))
        lags: dict[str, list[float]] = {each.name: [] for each in contenders}
        rates: dict[str, list[float]] = {each.name: [] for each in contenders}
        for each in contenders * lab.options.rounds:
            writes = (
                pool.submit(pace, each.service.port, seconds + 0.2) if loaded else None
            )
            time.sleep(0.1)
            lags[each.name] += probe(each, seconds)
            rates[each.name].append(writes.result() if writes else 0)
    for name, values in lags.items():
        p99 = quantiles(values * 2, n=100, method="inclusive")[-1]
        rate = figure(median(rates[name]), 0)
        rows.append([name, str(one_way_ms), rate, figure(median(values)), figure(p99)])
    least = 0.95 * RATE if loaded else 0
    return {
        name: median(values) if median(rates[name]) >= least else nan
        for name, values in lags.items()
    }


def measure(lab: Lab, report: Report) -> None:
    report.text("## Lag")
    report.text("From a write's acknowledgement until a client of the remote sees it.")
    rows: list[list[str]] = []
    distant = sample(lab, ONE_WAY_MS, False, rows)
    loaded = sample(lab, 0, True, rows)
    report.table(["", "One-way delay ms", "Other writes/s", "p50 ms", "p99 ms"], rows)
    for name in (f"capture: {capture}" for capture in CAPTURES):
        report.target(
            f"{name}: lag to a {ONE_WAY_MS} ms delay",
            distant[name] / ONE_WAY_MS,
            "≤",
            1.1,
        )
        extra = loaded[name] - loaded[NATIVE]
        report.target(f"{name}: lag beyond native at {RATE:,}/s", extra, "≤", 1, " ms")
