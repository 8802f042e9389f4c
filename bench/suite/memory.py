"""Memory with many clients and with a large backlog, restarting on that, and idle CPU."""

import time

from . import load, proxies, servers
from .client import Client, answers
from .lab import MIB, Lab, Service, wait_until
from .load import KEY, Workload
from .report import Report, figure

CLIENTS = 10_000
FILL = Workload("SET, 1 KiB", f"SET {KEY} {'v' * 1024}", pipeline=16, keys=10_000)


def idle_cpu_percent(proxy: Service, seconds: float) -> float:
    before = proxy.cpu_seconds()
    time.sleep(seconds)
    return (proxy.cpu_seconds() - before) / seconds * 100


def peak_with_idle_clients(proxy: Service) -> float:
    clients = []
    for _ in range(CLIENTS):
        clients.append(Client(proxy.port))
        clients[-1].run("GET key")
    return proxy.peak_mib()


def peak_with_backlog(proxy: Service, mib: int) -> float:
    def missing() -> int:
        files = (proxy.directory / "journal").glob("*.seg")
        return mib * MIB - sum(file.stat().st_size for file in files)

    while missing() > 0:
        load.run(proxy, FILL, missing() // 1200)
    return proxy.peak_mib()


def seconds_to_restart(proxy: Service) -> float:
    proxy.kill()
    start = time.monotonic()
    proxy.start()
    wait_until("a write is taken", lambda: answers(proxy.port, "SET key 1", "OK"))
    return time.monotonic() - start


def measure(lab: Lab, report: Report) -> None:
    report.text("## Memory and idle cost")
    master = servers.redis(lab)
    split = proxies.split(lab, local=[servers.replica(lab, master)], remote=[master])
    local, remote = servers.redis(lab), servers.redis(lab)
    dual_write = proxies.dual_write(lab, "proxy", local=[local], remote=[remote])
    load.wait_for_delivery(dual_write, [remote])

    pause = 3 * lab.options.seconds
    idle = {
        "split": idle_cpu_percent(split, pause),
        "dual-write": idle_cpu_percent(dual_write, pause),
    }
    crowded = peak_with_idle_clients(split)
    remote.kill()
    small, large = (10, 100) if lab.options.quick else (100, 1024)
    with_small, with_large = (
        peak_with_backlog(dual_write, size) for size in (small, large)
    )
    restart = seconds_to_restart(dual_write)

    report.table(
        ["", "Measured"],
        [
            [f"Peak with {CLIENTS:,} idle clients", f"{figure(crowded, 1)} MiB"],
            [f"Peak with a backlog of {small} MiB", f"{figure(with_small, 1)} MiB"],
            [f"Peak with a backlog of {large} MiB", f"{figure(with_large, 1)} MiB"],
            [
                "From `kill -9` on that backlog to the next write",
                f"{figure(restart)} s",
            ],
            *(
                [f"Idle CPU, {mode}", f"{figure(cpu)}% of a core"]
                for mode, cpu in idle.items()
            ),
        ],
    )
    report.target(f"Memory with {CLIENTS:,} idle clients", crowded, "<", 100, " MiB")
    report.target(
        f"Memory, backlog of {large} to {small} MiB", with_large / with_small, "≤", 1.1
    )
    report.target(f"Restart on a backlog of {large} MiB", restart, "<", 2, " s")
    report.target("Idle CPU", max(idle.values()), "<", 1, "%")
