"""The speed of one node on one core, beside its peers."""

import contextlib
import re
import shutil
import statistics
import subprocess

from .rig import (
    FSYNC_ALWAYS,
    KEYS,
    MEMORY_MB,
    Options,
    Target,
    arcus,
    interleave,
    load,
    measure,
    memcached,
    pinned,
    ramlog,
    redis,
    report,
    row,
    shape,
    show_rate,
    stats,
    warm_up,
)


def speed(options: Options) -> None:
    with contextlib.ExitStack() as stack:
        ours = stack.enter_context(ramlog(options, 0, "ramlog", core=0))
        fast = stack.enter_context(ramlog(options, 1, "ramlog async", "--durability", "async", core=0))
        caches = [stack.enter_context(memcached(options, 2, "-m", 1024, core=0))]
        syncing = []
        for number, peer in enumerate(options.redis_servers()):
            caches.append(stack.enter_context(redis(options, 3 + 2 * number, peer=peer, core=0)))
            always = redis(options, 4 + 2 * number, *FSYNC_ALWAYS, peer=peer, note=" always", core=0)
            syncing.append(stack.enter_context(always))
        for target in (ours, fast, *caches, *syncing):
            warm_up(options, target, 1)
        cases = [
            ("get", 8, 32, [ours, *caches], ""),
            ("get", 50, 1, [ours, *caches], ""),
            ("set", 8, 32, [ours, *caches], ", fsync, against no persistence"),
            ("set", 8, 32, [fast, *caches], ", async, against no persistence"),
            *(("set", *how, [ours, *syncing], ", fsync on both") for how in ((8, 32), (50, 1), (1, 1))),
        ]
        for workload, connections, depth, among, note in cases:
            runs = interleave(options, [it.given(*shape(connections, depth)) for it in among], workload, core=1)
            report(options, f"{workload} {connections}x{depth}{note}", [it.name for it in among], runs, plot=True)


def beside_arcus(options: Options) -> None:
    if not options.arcus:
        return row("ARCUS", "not run", "give its binary with --arcus")
    for mode in ("sync", "async"):
        with (
            ramlog(options, 0, f"ramlog {mode}", "--durability", mode, core=0) as ours,
            arcus(options, 1, mode, "-m", 1024, core=0) as theirs,
        ):
            warm_up(options, ours, 1)
            load(options, theirs.given(*shape(64, 32)), "set", core=1)
            for connections, depth in ((8, 32), (50, 1)):
                among = [it.given(*shape(connections, depth)) for it in (ours, theirs)]
                runs = interleave(options, among, "set", core=1)
                report(options, f"set {connections}x{depth}, {mode}", [ours.name, theirs.name], runs)


def foreign_load(options: Options) -> None:
    """libmemcached's generator cannot pipeline, so it asks for 32 keys in each get. One request in ten is a set."""
    if not shutil.which("memcaslap"):
        return row("memcaslap", "not run", "it is in Debian's libmemcached-tools")

    def keys_read(target: Target) -> float:
        flags = f"-s 127.0.0.1:{target.ports[0]} -T 1 -c 8 -d 32 -X 100 -t {max(round(options.seconds), 1)}s"
        output = subprocess.check_output([*pinned(1), "memcaslap", *flags.split()], text=True)
        found = re.search(r"TPS: (\d+)", output)
        assert found, output
        return float(found[1])

    with (
        ramlog(options, 0, "ramlog async", "--durability", "async", core=0) as ours,
        memcached(options, 1, "-m", 1024, core=0) as theirs,
    ):
        runs = [[keys_read(ours), keys_read(theirs)] for _ in range(options.runs)]
        report(options, "memcaslap, 8 connections, 32 keys to a get", [ours.name, theirs.name], runs)


def latency(options: Options) -> None:
    """Its memory is nearly full and has been overwritten, so that the cleaner runs."""
    with (
        ramlog(options, 0, "ramlog", "--durability", "async", "-m", 192, core=0) as ours,
        memcached(options, 1, "-m", 1024, core=0) as theirs,
    ):
        for target in (ours, theirs):
            warm_up(options, target, 1)
        load(options, ours, "set", core=1)
        rate = round(statistics.median(load(options, theirs, "mixed", core=1) for _ in range(3)) / 2)
        before = stats(ours.ports[0], "log")["cleaner_bytes_copied"]
        paced = [target.given("--rate", rate) for target in (ours, theirs)]
        runs = [[measure(options, it, "mixed", KEYS, 1)["latency_us"] for it in paced] for _ in range(options.runs)]
        copied = (stats(ours.ports[0], "log")["cleaner_bytes_copied"] - before) >> 20
        for which in ("p50", "p99", "p99.9"):
            mine, other = (statistics.median(run[side][which] for run in runs) for side in (0, 1))
            figures = f"ramlog {mine:,.0f} us, memcached {other:,.0f} us"
            row(
                f"{which} at {show_rate(rate)}, open loop, {copied} MB cleaned", figures, f"{mine / other:.2f}x as long"
            )


def trees(options: Options) -> None:
    small, large = 500, 50_000
    for mode, flags in (("off", ()), ("sync", FSYNC_ALWAYS)):
        settings = ["-m", MEMORY_MB, "--durability", mode, "--max-btree-size", 2 * large]
        with ramlog(options, 0, "ramlog", *settings, core=0) as ours, redis(options, 1, *flags, core=0) as sorted_set:
            cases = [(ours, large), (ours, small), (sorted_set, large)]
            for target, size in cases:
                load(options, target, "tree-fill", size, core=1)
            for workload in ("tree-insert", "tree-get"):
                runs = [[load(options, it, workload, n, core=1) for it, n in cases] for _ in range(options.runs)]
                big, little, peer = (statistics.median(column) / 1000 for column in zip(*runs, strict=True))
                figures = f"{large:,} elements {big:,.0f}k/s, {small} elements {little:,.0f}k/s, Redis {peer:,.0f}k/s"
                result = f"costs {little / big:.2f}x the small tree's; {big / peer:.2f}x Redis"
                print(f"| {workload} 8x32, durability {mode} | {figures} | {result} |", flush=True)
