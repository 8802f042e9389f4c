"""`split` beside no proxy, twemproxy, Envoy and HAProxy."""

from . import chart, load, proxies, servers
from .lab import Lab, Service
from .load import GET, KEY, SET, VALUE, Contender, Result, Workload
from .report import Report, Results, figure

LARGE = "v" * 65536
GET_UNPIPELINED = Workload("GET", f"GET {KEY}")
SET_UNPIPELINED = Workload("SET", f"SET {KEY} {VALUE}")
GET_ALONE = Workload("GET, 1 client", f"GET {KEY}", clients=1)
GET_LARGE = Workload("GET, 64 KiB", "GET large:__rand_int__", keys=500)
SET_LARGE = Workload("SET, 64 KiB", f"SET large:__rand_int__ {LARGE}", keys=500)

# The least rate, as a multiple of twemproxy's.
RATE_TARGETS = {
    GET: 2.0,
    SET: 1.6,
    GET_UNPIPELINED: 1.05,
    SET_UNPIPELINED: 1.05,
    GET_ALONE: 1.0,
    GET_LARGE: 1.0,
    SET_LARGE: 1.0,
}


def peers(lab: Lab, master: Service) -> list[Contender]:
    return [
        Contender("direct", master),
        Contender("twemproxy", proxies.twemproxy(lab, master)),
        Contender("Envoy", proxies.envoy(lab, [master])),
        Contender("HAProxy (TCP)", proxies.haproxy(lab, master)),
    ]


def run(
    lab: Lab, workloads: list[Workload], with_replica: bool
) -> tuple[Results, dict[str, float]]:
    """The results, and each proxy's peak memory."""
    master, local, remote = (servers.redis(lab) for _ in range(3))
    for server in (master, local):
        load.fill(server, "key", GET.keys, VALUE)
    load.fill(master, "large", GET_LARGE.keys, LARGE)
    dcs = {"local": [master]}
    if with_replica:
        dcs = {"local": [servers.replica(lab, master)], "remote": [master]}
    contenders = [*peers(lab, master), Contender("Twinspan", proxies.split(lab, **dcs))]
    dual_write = proxies.dual_write(lab, "proxy", local=[local], remote=[remote])
    everyone = [*contenders, Contender("Twinspan, dual-write", dual_write, [remote])]
    results = {
        each.name: load.compare(
            lab.options, each, everyone if each.pipeline > 1 else contenders
        )
        for each in workloads
    }
    return results, {each.name: each.service.peak_mib() for each in everyone[1:]}


def measure(lab: Lab, report: Report) -> None:
    report.text("## Split, beside other proxies")
    report.text(
        "Reads run on a master with a replica, which is where Twinspan sends them. "
        "Writes run on a master alone, since a replica would compete for the cores. "
        "Errors counts the rounds that met an error reply."
    )
    results: Results = {}
    peaks: dict[str, float] = {}
    for verb in ("GET", "SET"):
        with Lab(lab.options) as own:
            workloads = [each for each in RATE_TARGETS if each.command.startswith(verb)]
            found, memory = run(own, workloads, with_replica=verb == "GET")
        results |= found
        peaks = {name: max(peak, peaks.get(name, 0)) for name, peak in memory.items()}

    report.comparison(results)
    report.table(
        ["", *peaks], [["Peak MiB", *(figure(peak, 0) for peak in peaks.values())]]
    )
    charted = {each.name: results[each.name] for each in (GET, SET, GET_UNPIPELINED)}
    (report.directory / "throughput.svg").write_text(chart.draw(charted))
    for workload in RATE_TARGETS:
        judge(report, workload, results[workload.name])


def judge(report: Report, workload: Workload, results: dict[str, Result]) -> None:
    ours, theirs, name = results["Twinspan"], results["twemproxy"], workload.name
    report.target(
        f"{name}: rate to twemproxy's",
        ours.rate / theirs.rate,
        "≥",
        RATE_TARGETS[workload],
    )
    if workload == GET:
        report.target(
            f"{name}: rate to direct", ours.rate / results["direct"].rate, "≥", 0.8
        )
    if workload.pipeline > 1:
        cpu = ours.of(lambda s: s.cpu_us) / theirs.of(lambda s: s.cpu_us)
        report.target(f"{name}: CPU to twemproxy's", cpu, "≤", 0.2)
    p99 = ours.of(lambda s: s.p99_ms) / theirs.of(lambda s: s.p99_ms)
    report.target(f"{name}: p99 to twemproxy's", p99, "≤", 1)
