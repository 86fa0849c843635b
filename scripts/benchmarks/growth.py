"""How costs grow with items, values and connections, and what idling costs."""

import contextlib
import resource
import socket
import statistics
import time
from dataclasses import replace

from .rig import (
    DEEP,
    KEYS,
    Options,
    cluster,
    cpu_seconds,
    interleave,
    load,
    measure,
    memcached,
    ramlog,
    report,
    resident_mb,
    row,
    shape,
    show_rate,
)

CONNECTIONS = 10_000
IDLE_SECONDS = 5


def items(options: Options) -> None:
    """One node grows. Its values are short, so that 50M items fit in 4 GB."""
    with ramlog(options, 0, "ramlog", "--durability", "off", "-M", "-m", 4096, core=0) as node:
        target, filled = node.given("--value-size", 16), 0
        for keys in (KEYS, 10 * KEYS, 50 * KEYS):
            growing = measure(options, target.given("--first-key", filled), "fill", keys - filled, 1)["latency_us"]
            rates = [interleave(options, [target], workload, 1, keys) for workload in ("get", "set")]
            get, put = (show_rate(statistics.median(run[0] for run in runs)) for runs in rates)
            pause = f"while growing: p99 {growing['p99'] / 1000:.1f} ms, longest {growing['max'] / 1000:.0f} ms"
            row(f"{keys // KEYS}M items, 8x32", f"get {get}, set {put}", pause)
            filled = keys


def large_values(options: Options) -> None:
    with (
        ramlog(options, 0, "ramlog", "--durability", "off", core=0) as ours,
        memcached(options, 1, "-m", 1024, "-I", "2m", core=0) as theirs,
    ):
        targets = [target.given("--value-size", "1m", *shape(8, 1)) for target in (ours, theirs)]
        for target in 3 * targets:
            load(options, target, "fill", 200, 1)
        for workload in ("get", "set"):
            report(
                options,
                f"{workload} 8x1 of 1 MB",
                [ours.name, theirs.name],
                interleave(options, targets, workload, 1, 200),
            )


def connections(options: Options) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with (
        ramlog(options, 0, "ramlog", "--durability", "off", "-c", 2 * CONNECTIONS, core=0) as node,
        contextlib.ExitStack() as stack,
    ):
        load(options, node.given(*DEEP), "fill", core=1)
        alone, before = load(options, node, "get", core=1), resident_mb(node.pid, "VmRSS")
        for _ in range(CONNECTIONS):
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", node.ports[0])))
            connection.sendall(b"get a\r\n")
            connection.recv(5)
        each = (resident_mb(node.pid, "VmRSS") - before) * 1024 / CONNECTIONS
        beside = load(options, node, "get", core=1)
        row(
            f"{CONNECTIONS:,} idle connections",
            f"{each:.1f} KB each",
            f"get 8x32 {show_rate(beside)}, {show_rate(alone)} without",
        )
        stack.close()
        rate = load(options, node.given(*shape(CONNECTIONS, 1)), "get", core=1)
        row(
            f"get {CONNECTIONS:,}x1",
            show_rate(rate),
            f"50x1: {show_rate(load(options, node.given(*shape(50, 1)), 'get', core=1))}",
        )


def idle(options: Options) -> None:
    with cluster(options, 4) as (nodes, directory), ramlog(options, 4, "ramlog") as node:
        for target in (nodes, node):
            load(replace(options, seconds=0.5), target, "set")
        pids = [node.pid, *(int(path.read_text()) for path in directory.glob("node-*/ramlog.pid"))]
        time.sleep(1)
        before = [cpu_seconds(pid) for pid in pids]
        time.sleep(IDLE_SECONDS)
        lone, *members = (max(cpu_seconds(pid) - old, 0) / IDLE_SECONDS for pid, old in zip(pids, before, strict=True))
        row(
            "share of a core when idle",
            f"a lone node {lone:.2%}",
            f"each of four members {statistics.mean(members):.2%}",
        )


def growth(options: Options) -> None:
    for part in (items, large_values, connections, idle):
        part(options)
