"""Reads of spilled data, beside the bare disk and memcached's extstore."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from .rig import (
    Options,
    Target,
    drive,
    drop_from_page_cache,
    interleave,
    load,
    memcached,
    ramlog,
    report,
    row,
    shape,
    stats,
)

MEMORY_MB = 128
KEYS = 10 * MEMORY_MB * 256
HOT_KEYS = 10_000
VALUES = ("--value-size", "4k")
READERS = 32


def bare_disk(options: Options, directory: Path) -> float:
    flags = f"--name=bare --size={10 * MEMORY_MB}m --rw=randread --bs=4k --numjobs={READERS} --thread --norandommap"
    flags += f" --randrepeat=0 --invalidate=0 --time_based --runtime={round(options.seconds * 1000)}ms"
    command = ["fio", *flags.split(), f"--filename={directory}/bare", "--group_reporting", "--output-format=json"]
    return float(json.loads(subprocess.check_output(command))["jobs"][0]["read"]["iops"])


def hits(options: Options, target: Target) -> float:
    """extstore drops items that come faster than it writes them."""
    result = drive(options, target.given(*shape(READERS, 1)), "get", KEYS)
    return float((result["requests"] - result["misses"] - result["errors"]) / result["seconds"])


def spilling(options: Options) -> None:
    if not shutil.which("fio"):
        return row("spilling", "not run", "it needs fio")
    # Short, so that a run which starts cold stays mostly so.
    brief, size = replace(options, seconds=1), f"{16 * MEMORY_MB}m"
    with (
        tempfile.TemporaryDirectory() as name,
        ramlog(options, 0, "ramlog", "-m", MEMORY_MB, "--ssd-cache", f"{name}/ssd:{size}") as ours,
        memcached(options, 1, "-m", MEMORY_MB, "-o", f"ext_path={name}/extstore:{size},ext_threads=8") as theirs,
        ramlog(options, 2, "with nothing spilled", "-m", MEMORY_MB) as unspilled,
    ):
        directory = Path(name)
        row(
            "set 8x32 of ten times the memory in 4 KB values",
            f"{load(options, ours.given(*VALUES), 'fill', KEYS) / 256:.0f} MB/s",
            "",
        )
        drive(options, theirs.given(*VALUES, *shape(1, 1)), "fill", KEYS)
        bare_disk(brief, directory)
        readers: list[Callable[[], float]] = [
            lambda: hits(brief, ours),
            lambda: bare_disk(brief, directory),
            lambda: hits(brief, theirs),
        ]
        for cold in (True, False):
            runs: list[list[float]] = []
            for path in filter(Path.is_file, [] if cold else directory.rglob("*")):
                subprocess.run(["cat", path], stdout=subprocess.DEVNULL, check=False)
            for _ in range(options.runs):
                runs.append([])
                for read in readers:
                    if cold:
                        drop_from_page_cache(directory)
                    runs[-1].append(read())
            pages = "page cache emptied before each second" if cold else "all in the page cache"
            title = f"get {READERS}x1 of those, {pages}"
            if cold:
                report(options, title, ["ramlog", "fio"], [run[:2] for run in runs])
            report(options, title, ["ramlog", "extstore"], [run[::2] for run in runs])
        tier = stats(ours.ports[0], "tier")
        row("of those reads", f"{tier['ssd_hits']:,} hit the SSD cache, {tier['ssd_misses']:,} missed it", "")
        load(options, unspilled.given(*VALUES), "fill", HOT_KEYS)
        load(options, ours, "get", HOT_KEYS)
        report(
            options,
            "get 8x32 of hot items",
            [ours.name, unspilled.name],
            interleave(options, [ours, unspilled], "get", keys=HOT_KEYS),
        )
