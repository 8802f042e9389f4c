"""Dual-write throughput: beside native replication, over a long link, and through an outage."""

import time
from statistics import median

from . import load, proxies, servers
from .lab import Lab, Service, wait_until
from .load import SET, Contender, Result
from .proxies import CAPTURES
from .report import Report, errors, figure


def delivered(result: Result) -> float:
    return result.of(lambda sample: sample.delivered_rate)


def behind_link(lab: Lab, name: str, one_way: float) -> Contender:
    remote = servers.redis(lab)
    link = servers.link(lab, remote, one_way)
    proxy = proxies.dual_write(lab, "proxy", local=[servers.redis(lab)], remote=[link])
    return Contender(name, proxy, [remote])


def contenders(lab: Lab) -> list[Contender]:
    master = servers.redis(lab)
    found = [
        Contender("native replica, no proxy", master, [servers.replica(lab, master)])
    ]
    for capture in CAPTURES:
        local, remote = [servers.redis(lab)], [servers.redis(lab)]
        proxy = proxies.dual_write(lab, capture, local=local, remote=remote)
        found.append(Contender(f"capture: {capture}", proxy, remote))
    local, remote = servers.cluster(lab, 3), servers.cluster(lab, 3)
    proxy = proxies.dual_write(lab, "proxy", local=local, remote=remote)
    return [
        *found,
        Contender("Cluster to Cluster, 3 shards each", proxy, remote),
        behind_link(lab, "relay, no delay", 0),
        behind_link(lab, "relay, 100 ms round trip", 0.05),
    ]


def outage(
    proxy: Service, link: Service, remote: Service, requests: int
) -> list[float]:
    """The clients' rate with the remote up and down, and the rate at which the backlog drains."""
    up = load.run(proxy, SET, requests).rate
    load.wait_for_delivery(proxy, [remote])
    link.kill()
    down = load.run(proxy, SET, requests).rate
    link.start()
    # The pause before the proxy's next attempt to connect is not part of the rate.
    before = servers.calls(remote, "set")
    wait_until("shipping resumes", lambda: servers.calls(remote, "set") > before)
    start, left = time.monotonic(), before + requests - servers.calls(remote, "set")
    load.wait_for_delivery(proxy, [remote])
    return [up, down, left / (time.monotonic() - start)]


def measure(lab: Lab, report: Report) -> None:
    report.text("## Dual-write")
    report.text(
        f"{SET.name}. *Delivered* is timed until the remote holds the last write."
    )
    with Lab(lab.options) as own:
        results = load.compare(lab.options, SET, contenders(own))
    report.table(
        ["", "Delivered/s", "Acknowledged/s", "p99 ms", "CPU µs/request", "Errors"],
        (
            [
                name,
                figure(delivered(result), 0),
                figure(result.rate, 0),
                figure(result.of(lambda sample: sample.p99_ms)),
                "" if "no proxy" in name else figure(result.of(lambda s: s.cpu_us)),
                errors(result),
            ]
            for name, result in results.items()
        ),
    )
    native, *captured, _cluster, near, far = map(delivered, results.values())
    for capture, rate in zip(CAPTURES, captured, strict=True):
        report.target(
            f"capture: {capture}: delivered to native", rate / native, "≥", 0.7
        )
    report.target("Delivered over 100 ms to no delay", far / near, "≥", 0.8)

    remote = servers.redis(lab)
    link = servers.link(lab, remote, 0)
    proxy = proxies.dual_write(lab, "proxy", local=[servers.redis(lab)], remote=[link])
    requests = int(load.run(proxy, SET, 30_000).rate * lab.options.seconds)
    rounds = [outage(proxy, link, remote, requests) for _ in range(lab.options.rounds)]
    up, down, drain = map(median, zip(*rounds, strict=True))
    report.table(
        ["Through a relay", "Remote up", "Remote down", "Backlog drains"],
        [["Writes/s", *(figure(rate, 0) for rate in (up, down, drain))]],
    )
    report.target("Clients' rate, remote down to up", down / up, "≥", 0.95)
    report.target("Backlog's rate of draining to filling", drain / down, ">", 1)
