"""A three-shard Cluster, beside Envoy."""

from . import load, proxies, servers
from .lab import Lab
from .load import GET, KEY, SET, VALUE, Contender, Workload
from .report import Report

MGET = Workload("MGET of 10 keys", "MGET" + f" {KEY}" * 10)


def measure(lab: Lab, report: Report) -> None:
    report.text("## A three-shard Cluster")
    nodes = servers.cluster(lab, 3)
    envoy, twinspan = proxies.envoy(lab, nodes), proxies.split(lab, local=nodes)
    load.fill(envoy, "key", GET.keys, VALUE)
    contenders = [Contender("Envoy", envoy), Contender("Twinspan", twinspan)]
    results = {
        each.name: load.compare(lab.options, each, contenders)
        for each in (GET, SET, MGET)
    }
    report.comparison(results)
    for name, by_name in results.items():
        ratio = by_name["Twinspan"].rate / by_name["Envoy"].rate
        report.target(f"Cluster, {name}: rate to Envoy's", ratio, ">", 1)
