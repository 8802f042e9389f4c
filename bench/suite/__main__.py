"""Arguments, and the order of things."""

import argparse
import os
import platform
import re
import resource
import signal
import subprocess
import sys
from pathlib import Path

from . import cluster, dual_write, lag, memory, reconcile, split
from .lab import ROOT, Lab, Options, script
from .report import Report

SECTIONS = {
    "split": split.measure,
    "cluster": cluster.measure,
    "dual-write": dual_write.measure,
    "lag": lag.measure,
    "memory": memory.measure,
    "sync": reconcile.measure,
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Measures Twinspan beside Redis and other proxies, on loopback.",
    )
    add = parser.add_argument
    add("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    add("--binary", type=Path, help="the twinspan to measure (default: build it)")
    add("--quick", action="store_true", help="one short round and small backlogs")
    add("--rounds", type=int, help="of each measurement (default: 3)")
    add("--seconds", type=float, help="that a round lasts, roughly (default: 1)")
    add("--out", type=Path, default=ROOT / "target/bench", help="default: target/bench")
    arguments = parser.parse_args()
    for unknown in set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section is called {unknown}")
    return arguments


def build() -> Path:
    subprocess.run(["cargo", "build", "--release", "--locked"], cwd=ROOT, check=True)
    return ROOT / "target/release/twinspan"


def describe(options: Options) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    version = subprocess.check_output(["redis-server", "--version"], text=True)
    return (
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, "
        f"shared by the load, the proxy and Redis {version.split()[2].removeprefix('v=')}. "
        "One worker per proxy, otherwise default settings. Unless a row says otherwise: "
        "50 clients, 100-byte values, 100,000 keys. "
        f"Medians of {options.rounds} interleaved rounds of about {options.seconds:g} s."
    )


def main() -> int:
    arguments = parse_arguments()
    script("ensure-redis")
    options = Options(
        binary=(arguments.binary or build()).resolve(),
        rounds=arguments.rounds or (1 if arguments.quick else 3),
        seconds=arguments.seconds or (0.3 if arguments.quick else 1.0),
        quick=arguments.quick,
    )
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    report = Report(arguments.out)
    report.text(describe(options))
    failed = False
    for name in arguments.sections or SECTIONS:
        try:
            with Lab(options) as lab:
                SECTIONS[name](lab, report)
        except (OSError, RuntimeError) as error:
            report.text(f"**The section `{name}` failed:** {error}")
            failed = True
    report.finish()
    return int(failed)


sys.exit(main())
