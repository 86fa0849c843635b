#!/usr/bin/env python3
"""Measures ramlog beside memcached and Redis, on loopback, and prints a table of ratios.

Needs a release build, two cores, and the peers' binaries. Runs are interleaved; each figure is a median.
"""

import argparse
import contextlib
import itertools
import json
import os
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

KEYS = 1_000_000
MEMORY_MB = 256


@dataclass
class Options:
    ramlog: str
    memcached: str
    redis: str
    port: int
    runs: int
    seconds: float
    parts: list[str]


@dataclass
class Target:
    """A server under test, and the flags with which `ramlog bench` speaks to it."""

    name: str
    ports: list[int]
    flags: tuple[str, ...] = ()


def wait_until(condition: Callable[[], bool], what: str, pause: float = 0.005) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"timed out waiting for {what}")
        time.sleep(pause)


def ask(port: int, request: bytes, *ends: bytes) -> bytes:
    with socket.create_connection(("127.0.0.1", port), timeout=30) as connection:
        connection.sendall(request)
        reply = b""
        while not any(end in reply[-200:] for end in ends) and (more := connection.recv(1 << 20)):
            reply += more
        return reply


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def pinned(core: int | None) -> list[str]:
    return [] if core is None else ["taskset", "-c", str(sorted(os.sched_getaffinity(0))[core])]


@contextlib.contextmanager
def running(command: list[str], port: int) -> Iterator[subprocess.Popen[bytes]]:
    if is_listening(port):
        sys.exit(f"port {port} is in use; choose others with --port")
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: is_listening(port), " ".join(command))
            yield process
        finally:
            process.terminate()


@contextlib.contextmanager
def redis(options: Options, port: int, *flags: str, core: int | None = None) -> Iterator[None]:
    with tempfile.TemporaryDirectory() as directory:
        settings = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", "--appendonly", "no", "--dir", directory]
        with running([*pinned(core), options.redis, *settings, *flags], port):
            yield


@contextlib.contextmanager
def cluster(options: Options, nodes: int) -> Iterator[tuple[Target, Path]]:
    ports = list(range(options.port, options.port + nodes))
    with tempfile.TemporaryDirectory() as directory:
        flags = ["--nodes", str(nodes), "--port", str(options.port), "--dir", directory]
        with running([options.ramlog, "cluster", "up", *flags], ports[-1]):
            wait_until(
                lambda: all(is_listening(p) and b'"ok"' in ask(p, b"cluster status\r\n", b"\n") for p in ports),
                "the cluster",
            )
            yield Target("ramlog", ports), Path(directory)


def measure(options: Options, target: Target, workload: str, keys: int, core: int | None = None) -> dict[str, Any]:
    """A run with an error or a miss is no result."""
    servers = ",".join(f"127.0.0.1:{port}" for port in target.ports)
    flags = ["--server", servers, "--workload", workload, "--keys", str(keys), "--seconds", str(options.seconds)]
    result: dict[str, Any] = json.loads(
        subprocess.check_output([*pinned(core), options.ramlog, "bench", "--json", *flags, *target.flags])
    )
    if result["errors"] or result["misses"]:
        sys.exit(f"{target.name}, {workload}: {result}")
    return result


def load(options: Options, target: Target, workload: str, keys: int = KEYS, core: int | None = None) -> float:
    """Requests per second."""
    return float(measure(options, target, workload, keys, core)["rate"])


def compare(options: Options, title: str, targets: list[Target], workload: str, core: int | None = None) -> None:
    runs = [[load(options, target, workload, core=core) for target in targets] for _ in range(options.runs)]
    rates = [statistics.median(column) for column in zip(*runs, strict=True)]
    each = [run[0] / max(run[1:]) for run in runs]
    figures = ", ".join(f"{target.name} {rate / 1000:,.0f}k/s" for target, rate in zip(targets, rates, strict=True))
    print(
        f"| {title} | {figures} | {rates[0] / max(rates[1:]):.2f}x (runs: {min(each):.2f} to {max(each):.2f}) |",
        flush=True,
    )


def one_node(options: Options) -> None:
    port, common = options.port, ["-l", "127.0.0.1", "-t", "1", "-m", str(MEMORY_MB)]
    as_root = ["-u", "root"] if os.geteuid() == 0 else []
    with (
        running([*pinned(0), options.ramlog, "--durability", "off", "-p", str(port), *common], port) as node,
        running([*pinned(0), options.memcached, "-U", "0", "-p", str(port + 1), *common, *as_root], port + 1),
        redis(options, port + 2, core=0),
    ):
        targets = [
            Target("ramlog", [port]),
            Target("memcached", [port + 1]),
            Target("Redis", [port + 2], ("--protocol", "redis")),
        ]
        for target in targets:
            load(options, target, "fill", core=1)
        for workload in ("get", "set"):
            compare(options, f"one node, one core, {workload} 8x32", targets, workload, core=1)
        peak = int(Path(f"/proc/{node.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
        print(
            f"| peak resident memory of that node, `-m {MEMORY_MB}` | {peak:.1f} MB | `-m` {peak - MEMORY_MB:+.1f} MB |"
        )


def three_nodes(options: Options) -> None:
    primary = options.port + 3
    replica = ["--replicaof", "127.0.0.1", str(primary)]
    with (
        cluster(options, 3) as (ours, _),
        redis(options, primary, "--repl-diskless-sync-delay", "0"),
        redis(options, primary + 1, *replica),
        redis(options, primary + 2, *replica),
    ):
        wait_until(lambda: ask(primary, b"INFO replication\r\n", b"\r\n\r\n").count(b"state=online") == 2, "replicas")
        targets = [ours, Target("Redis with WAIT 2", [primary], ("--protocol", "redis", "--wait", "2"))]
        for target in targets:
            load(options, target, "fill")
        compare(options, "three nodes, sync, set 8x32", targets, "set")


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
        target.flags = ("--depth", "512")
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
        load(options, replace(target, flags=("--depth", "512")), "fill", keys=keys)
        before = statistics.mean(load(second, others, workload, keys) for _ in range(5))
        started, during = time.monotonic(), []
        command = [options.ramlog, "cluster", "drain", "--server", f"127.0.0.1:{target.ports[3]}"]
        drain = pool.submit(subprocess.run, command, check=True, capture_output=True)
        while not drain.done():
            during.append(load(second, others, workload, keys))
        drain.result()
        seconds = time.monotonic() - started
        load(options, replace(others, flags=("--depth", "512")), "check", keys=keys)
        return before, statistics.mean(during[:-1] or during), seconds


def migration(options: Options) -> None:
    for workload in ("get", "set"):
        runs = [migrate_once(options, workload) for _ in range(min(options.runs, 3))]
        before, during, seconds = (statistics.median(column) for column in zip(*runs, strict=True))
        ratios = [run[1] / run[0] for run in runs]
        figures = f"{during / 1000:,.0f}k/s for {seconds:.0f} s, {before / 1000:,.0f}k/s before"
        result = f"{statistics.median(ratios):.2f}x (runs: {min(ratios):.2f} to {max(ratios):.2f})"
        print(f"| {workload} 8x32 while a master with 1M items drains | {figures} | {result} |", flush=True)


def lone(options: Options, port: int, directory: str, *flags: str) -> list[str]:
    return [options.ramlog, "-p", str(port), "--data-dir", f"{directory}/{port}", *flags]


def durable(options: Options) -> None:
    port, flags = options.port, ["-t", "1", "--durability"]
    with tempfile.TemporaryDirectory() as directory, contextlib.ExitStack() as stack:
        for offset, mode in enumerate(("sync", "async", "off")):
            command = [*pinned(0), *lone(options, port + offset, directory, *flags, mode)]
            stack.enter_context(running(command, port + offset))
        stack.enter_context(redis(options, port + 3, "--appendonly", "yes", "--appendfsync", "always", core=0))
        single = ("--connections", "50", "--depth", "1")
        ours, theirs = Target("sync", [port], single), Target("Redis", [port + 3], (*single, "--protocol", "redis"))
        compare(options, "one node, one core, set 50x1, fsync before reply", [ours, theirs], "set", core=1)
        modes = [Target("async", [port + 1]), Target("off", [port + 2])]
        for target in modes:
            load(options, target, "fill", core=1)
        compare(options, "one node, one core, set 8x32", modes, "set", core=1)


def trees(options: Options) -> None:
    port, small, large = options.port, 500, 50_000
    for mode, theirs in (("off", []), ("sync", ["--appendonly", "yes", "--appendfsync", "always"])):
        flags = ["-t", "1", "-m", str(MEMORY_MB), "--durability", mode, "--max-btree-size", str(2 * large)]
        with (
            tempfile.TemporaryDirectory() as directory,
            running([*pinned(0), *lone(options, port, directory, *flags)], port),
            redis(options, port + 1, *theirs, core=0),
        ):
            ours, sorted_set = Target("ramlog", [port]), Target("Redis", [port + 1], ("--protocol", "redis"))
            cases = [(ours, large), (ours, small), (sorted_set, large)]
            for target, size in cases:
                load(options, target, "tree-fill", size, core=1)
            for workload in ("tree-insert", "tree-get"):
                runs = [[load(options, it, workload, n, core=1) for it, n in cases] for _ in range(options.runs)]
                big, little, peer = (statistics.median(column) / 1000 for column in zip(*runs, strict=True))
                figures = f"{large:,} elements {big:,.0f}k/s, {small} elements {little:,.0f}k/s, Redis {peer:,.0f}k/s"
                result = f"costs {little / big:.2f}x the small tree's; {big / peer:.2f}x Redis"
                print(f"| {workload} 8x32, durability {mode} | {figures} | {result} |", flush=True)


def checkpoint(options: Options) -> None:
    port = options.port
    with tempfile.TemporaryDirectory() as directory, running(lone(options, port, directory), port):
        load(options, Target("ramlog", [port], ("--depth", "512")), "fill")
        command = [options.ramlog, "bench", "--json", "--server", f"127.0.0.1:{port}", "--workload", "get"]

        def p99(checkpoints: bool) -> float:
            with subprocess.Popen([*command, "--seconds", str(options.seconds)], stdout=subprocess.PIPE) as reader:
                while checkpoints and reader.poll() is None:
                    ask(port, b"checkpoint\r\n", b"\n")
                return float(json.loads(reader.communicate()[0])["latency_us"]["p99"])

        runs = [(p99(False), p99(True)) for _ in range(options.runs)]
        calm, busy = (statistics.median(column) for column in zip(*runs, strict=True))
        print(f"| p99 of get 8x32 | {busy:.0f} us in a checkpoint, {calm:.0f} us without | {busy / calm:.2f}x |")


def time_restart(command: list[str], port: int, files: str, cold: bool, *stages: Callable[[], bool]) -> str:
    """The seconds from a start until each stage is reached. Ends with SIGKILL."""
    os.sync()
    for path in filter(Path.is_file, Path(files).rglob("*") if cold else []):
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    started, times = time.monotonic(), []
    with running(command, port) as process:
        for stage in stages:
            wait_until(stage, "a restart")
            times.append(f"{time.monotonic() - started:.3f} s")
        process.kill()
    return " / ".join(times)


def restart(options: Options) -> None:
    port, deep, key = options.port, ("--depth", "512"), b"%016d" % 7

    def answers() -> bool:
        return b"v" * 100 in ask(port, b"get " + key + b"\r\n", b"END\r\n", b"ERROR")

    def is_loaded() -> bool:
        return b"recovery_in_progress false" in ask(port, b"stats persistence\r\n", b"END\r\n")

    def redis_answers() -> bool:
        return ask(port, b"GET " + key + b"\r\n", b"\r\n").startswith(b"$100")

    for name, keys in (("ramlog", KEYS), ("ramlog", 10 * KEYS), ("Redis", 10 * KEYS)):
        with tempfile.TemporaryDirectory() as directory:
            command, target, stages = (
                lone(options, port, directory, "-m", "2048"),
                Target(name, [port], deep),
                [answers, is_loaded],
            )
            if name == "Redis":
                command = [options.redis, "--bind", "127.0.0.1", "--port", str(port), "--dir", directory]
                command += ["--save", "", "--appendonly", "yes"]
                target.flags, stages = (*deep, "--protocol", "redis"), [redis_answers]
            with running(command, port) as process:
                load(options, target, "fill", keys=keys)
                if name == "Redis":
                    # Its child would outlive the kill.
                    wait_until(
                        lambda: b"aof_rewrite_in_progress:0" in ask(port, b"INFO persistence\r\n", b"\r\n\r\n"), "Redis"
                    )
                process.kill()
            warm, cold = (time_restart(command, port, directory, cold, *stages) for cold in (False, True))
            print(f"| {name}, {keys // KEYS}M items: first answer / loaded | {warm} | cold: {cold} |", flush=True)


PARTS = {
    "node": one_node,
    "cluster": three_nodes,
    "recovery": recovery,
    "steadiness": steadiness,
    "migration": migration,
    "durable": durable,
    "trees": trees,
    "checkpoint": checkpoint,
    "restart": restart,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ramlog", default=str(Path(__file__).resolve().parent.parent / "target/release/ramlog"))
    parser.add_argument("--memcached", default="memcached")
    parser.add_argument("--redis", default="redis-server")
    parser.add_argument("--port", type=int, default=21211, help="the first of six ports")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = Options(**vars(parser.parse_args()))
    for binary in (options.ramlog, options.memcached, options.redis):
        if not shutil.which(binary):
            sys.exit(f"{binary} is not there; see --help")
        print(subprocess.check_output([binary, "--version"], text=True).strip())
    print("\n| Workload | Measured | Result |\n|---|---|---|")
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
