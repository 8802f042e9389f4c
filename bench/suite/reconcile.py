"""`twinspan sync` and `verify`, unthrottled, at two sizes, beside a running proxy."""

import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from . import load, proxies, servers
from .client import Client
from .lab import Lab, Service
from .report import Report, figure

SYNC = "sync --from local --to remote --rate 0"
STEPS = {
    "sync into an empty DC": SYNC,
    "verify": "verify --rate 0",
    "sync again": SYNC,
}


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_mib: float


def run(lab: Lab, proxy: Service, arguments: str) -> Run:
    command = [str(lab.options.binary), "--config", "config.yaml", *arguments.split()]
    log = proxy.directory / "command.log"
    start, peak_kib = time.monotonic(), 0
    with log.open("w") as output:
        process = subprocess.Popen(
            command, cwd=proxy.directory, stdout=output, stderr=output
        )
    lab.callback(process.kill)
    while process.poll() is None:
        # It may end between the two calls.
        with suppress(OSError, IndexError):
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak_kib = int(status.split("VmHWM:")[1].split()[0])
        time.sleep(0.01)
    if process.returncode != 0:
        raise RuntimeError(f"`twinspan {arguments}` failed:\n{log.read_text()}")
    return Run(time.monotonic() - start, peak_kib / 1024)


def run_steps(lab: Lab, keys: int) -> dict[str, Run]:
    local, remote = servers.redis(lab), servers.redis(lab)
    load.fill(local, "key", keys, "v" * 100)
    proxy = proxies.dual_write(lab, "proxy", local=[local], remote=[remote])
    runs = {name: run(lab, proxy, arguments) for name, arguments in STEPS.items()}
    if int(Client(remote.port).run("DBSIZE")) < keys:
        raise RuntimeError("the remote lacks keys after the sync")
    return runs


def measure(lab: Lab, report: Report) -> None:
    report.text("## Sync and verify")
    few, many = (10_000, 100_000) if lab.options.quick else (100_000, 1_000_000)
    runs = {}
    for keys in (few, many):
        with Lab(lab.options) as own_servers:
            runs[keys] = run_steps(own_servers, keys)

    report.table(
        ["Command", "Keys", "Seconds", "Keys/s", "Peak MiB"],
        (
            [
                name,
                f"{keys:,}",
                figure(by_name[name].seconds),
                figure(keys / by_name[name].seconds, 0),
                figure(by_name[name].peak_mib, 1),
            ]
            for name in STEPS
            for keys, by_name in runs.items()
        ),
    )
    for name in list(STEPS)[:2]:
        small, large = runs[few][name], runs[many][name]
        growth = f"{many:,} to {few:,} keys"
        per_key = large.seconds / small.seconds * few / many
        report.target(f"{name}, speed", many / large.seconds, "≥", 50_000, " keys/s")
        report.target(f"{name}, time per key, {growth}", per_key, "≤", 1.25)
        memory = large.peak_mib / small.peak_mib
        report.target(f"{name}, memory, {growth}", memory, "≤", 1.25)
