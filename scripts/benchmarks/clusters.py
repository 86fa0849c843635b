"""Clusters: speed, failover and migration."""

import contextlib
import itertools
import json
import os
import signal
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from .rig import (
    DEEP,
    KEYS,
    Options,
    Target,
    ask,
    cluster,
    interleave,
    load,
    measure,
    redis,
    report,
    shape,
    wait_until,
    warm_up,
)


@contextlib.contextmanager
def with_two_replicas(options: Options, offset: int, peer: str) -> Iterator[Target]:
    port = options.port + offset
    replica = ["--replicaof", "127.0.0.1", str(port)]
    with (
        redis(options, offset, "--repl-diskless-sync-delay", "0", peer=peer, note=" with WAIT 2") as primary,
        redis(options, offset + 1, *replica, peer=peer),
        redis(options, offset + 2, *replica, peer=peer),
    ):
        wait_until(lambda: ask(port, b"INFO replication\r\n", b"\r\n\r\n").count(b"state=online") == 2, "replicas")
        yield primary.given("--wait", 2)


def three_nodes(options: Options) -> None:
    with contextlib.ExitStack() as stack:
        ours, _ = stack.enter_context(cluster(options, 3))
        targets = [ours]
        for number, peer in enumerate(options.redis_servers()):
            targets.append(stack.enter_context(with_two_replicas(options, 3 + 3 * number, peer)))
        for target in targets:
            warm_up(options, target)
        for connections, depth in ((8, 32), (50, 1), (1, 1)):
            runs = interleave(options, [target.given(*shape(connections, depth)) for target in targets], "set")
            report(options, f"three nodes, set {connections}x{depth}", [it.name for it in targets], runs, plot=True)


def status(port: int) -> dict[str, Any]:
    result: dict[str, Any] = json.loads(ask(port, b"cluster status\r\n", b"\n").removeprefix(b"STATUS "))
    return result


def count_for(port: int, seconds: float) -> float:
    """Increments counters on all masters, and returns the longest wait. Each count must be exact."""
    keys, longest, end = [b"counter%d" % n for n in range(64)], 0.0, time.monotonic() + seconds
    ask(port, b"".join(b"set %s 0 0 1\r\n0\r\n" % key for key in keys) + b"mn\r\n", b"MN")
    with socket.create_connection(("127.0.0.1", port), timeout=30) as connection, connection.makefile("rb") as replies:
        for count in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(1)):
            started = time.monotonic()
            connection.sendall(b"".join(b"incr %s 1\r\n" % key for key in keys))
            if wrong := {replies.readline() for _ in keys} - {b"%d\r\n" % count}:
                sys.exit(f"counters at {count}: {wrong}")
            longest = max(longest, time.monotonic() - started)
            time.sleep(0.005)
    return longest


def fail_over(options: Options, items: int, overwrite_seconds: float) -> tuple[float, float]:
    """Kills one master of four under load. Returns the longest pause, and the time until all is loaded."""
    with cluster(options, 4) as (target, directory), ThreadPoolExecutor() as pool:
        keys, survivors = 4 * items, Target("ramlog", target.ports[:3])
        target.flags = DEEP
        load(options, target, "fill", keys=keys)
        load(replace(options, seconds=overwrite_seconds), target, "set", keys=keys)
        loads = pool.submit(measure, replace(options, seconds=6), survivors, "set", keys)
        counter = pool.submit(count_for, target.ports[0], 6)
        time.sleep(2)
        os.kill(int((directory / "node-3/ramlog.pid").read_text()), signal.SIGKILL)
        killed = time.monotonic()
        wait_until(lambda: status(target.ports[0])["slots_moving"] > 0, "the failover")
        wait_until(lambda: status(target.ports[0])["slots_moving"] == 0, "the recovery", pause=0.05)
        loaded = time.monotonic() - killed
        pause = max(counter.result(), loads.result()["latency_us"]["max"] / 1e6)
        load(options, replace(survivors, flags=target.flags), "check", keys=keys)
        return pause, loaded


def recovery(options: Options) -> None:
    for items, seconds in ((KEYS // 10, 0), (KEYS, 0), (KEYS, 15), (3 * KEYS, 0)):
        pauses, loaded = zip(*(fail_over(options, items, seconds) for _ in range(min(options.runs, 3))), strict=True)
        title = f"master with {items:,} items{f', after {seconds} s of overwrites' if seconds else ''}, killed"
        pause = f"longest pause {statistics.median(pauses):.2f} s (runs: {min(pauses):.2f} to {max(pauses):.2f})"
        print(f"| {title} | {pause} | loaded after {statistics.median(loaded):.1f} s |", flush=True)


def steadiness(options: Options) -> None:
    with cluster(options, 4) as (target, _):
        before = [member["incarnation"] for member in status(target.ports[0])["members"]]
        rate = load(replace(options, seconds=60), replace(target, flags=("--connections", "64")), "set")
        after = [member["incarnation"] for member in status(target.ports[0])["members"]]
        failovers = sum(old != new for old, new in zip(before, after, strict=True))
        print(
            f"| four nodes, set 64x32 for 60 s | {rate / 1000:,.0f}k/s | {failovers} nodes presumed dead |", flush=True
        )


def migrate_once(options: Options, workload: str) -> tuple[float, float, float]:
    """Drains one master of four under load. Returns the rates before and during that, and its seconds."""
    with cluster(options, 4) as (target, _), ThreadPoolExecutor() as pool:
        keys, others, second = 4 * KEYS, Target("ramlog", target.ports[:3]), replace(options, seconds=1)
        load(options, replace(target, flags=DEEP), "fill", keys=keys)
        before = statistics.mean(load(second, others, workload, keys) for _ in range(5))
        started, during = time.monotonic(), []
        command = [options.ramlog, "cluster", "drain", "--server", f"127.0.0.1:{target.ports[3]}"]
        drain = pool.submit(subprocess.run, command, check=True, capture_output=True)
        while not drain.done():
            during.append(load(second, others, workload, keys))
        drain.result()
        seconds = time.monotonic() - started
        load(options, replace(others, flags=DEEP), "check", keys=keys)
        return before, statistics.mean(during[:-1] or during), seconds


def migration(options: Options) -> None:
    for workload in ("get", "set"):
        runs = [migrate_once(options, workload) for _ in range(min(options.runs, 3))]
        before, during, seconds = (statistics.median(column) for column in zip(*runs, strict=True))
        ratios = [run[1] / run[0] for run in runs]
        figures = f"{during / 1000:,.0f}k/s for {seconds:.0f} s, {before / 1000:,.0f}k/s before"
        result = f"{statistics.median(ratios):.2f}x (runs: {min(ratios):.2f} to {max(ratios):.2f})"
        print(f"| {workload} 8x32 while a master with 1M items drains | {figures} | {result} |", flush=True)
