"""Redis, alone, replicated and clustered, and slow links to it."""

import sys
from functools import partial

from .client import Client, answers
from .lab import HOST, Lab, Service, free_port, wait_until

SLOTS = 16384


def redis(lab: Lab, *config: str) -> Service:
    port = free_port()
    lines = [f"port {port}", f"bind {HOST}", 'save ""', "repl-diskless-sync-delay 0"]
    command = ["redis-server", "config.yaml"]
    return lab.start(command, port, "\n".join([*lines, *config]))


def replica(lab: Lab, master: Service) -> Service:
    server = redis(lab, f"replicaof {HOST} {master.port}")
    Client(master.port).run("SET replicated yes")
    is_synced = partial(answers, server.port, "GET replicated", "yes")
    wait_until("the replica is in sync", is_synced)
    return server


def cluster(lab: Lab, shards: int) -> list[Service]:
    buses = [free_port() for _ in range(shards)]
    nodes = [redis(lab, "cluster-enabled yes", f"cluster-port {bus}") for bus in buses]
    for index, node in enumerate(nodes):
        first, end = SLOTS * index // shards, SLOTS * (index + 1) // shards
        Client(node.port).run(f"CLUSTER ADDSLOTSRANGE {first} {end - 1}")
        Client(node.port).run(f"CLUSTER MEET {HOST} {nodes[0].port} {buses[0]}")
    for node in nodes:
        is_up = partial(answers, node.port, "CLUSTER INFO", "cluster_state:ok")
        wait_until("the cluster is up", is_up, pause=0.05)
    return nodes


def link(lab: Lab, target: Service, one_way: float) -> Service:
    port = free_port()
    arguments = map(str, (port, target.port, one_way))
    return lab.start([sys.executable, "-m", "suite.link", *arguments], port)


def calls(server: Service, command: str) -> int:
    """How often the server has run a command."""
    stats = Client(server.port).run("INFO commandstats")
    return int(stats.partition(f"cmdstat_{command}:calls=")[2].partition(",")[0] or 0)
