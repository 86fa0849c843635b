"""What cleaning costs as memory fills, and what compaction saves."""

import itertools
from dataclasses import replace

from .rig import Options, Target, cluster, load, ramlog, report, row, show_rate, stats

# What an item takes besides its value: key, header and index.
OVERHEAD = 48
SMALL_MB = 32


def keys_at(port: int, percent: int, value_size: int) -> int:
    return stats(port, "log")["capacity_bytes"] * percent // 100 // (value_size + OVERHEAD)


def overwrite_until_cleaning(options: Options, target: Target, keys: int) -> None:
    """Until all of the free memory has been used once."""
    load(options, target.given("--depth", 256), "fill", keys)
    while (log := stats(target.ports[0], "log"))["appended_bytes"] < 1.3 * log["capacity_bytes"]:
        load(replace(options, seconds=0.3), target.given("--depth", 256), "set", keys)


def fullness(options: Options) -> None:
    flags = ["--durability", "off", "-M", "-m", 256]
    with ramlog(options, 0, "90%", *flags) as full, ramlog(options, 1, "30%", *flags) as roomy:
        cases = [(full, keys_at(full.ports[0], 90, 100)), (roomy, keys_at(roomy.ports[0], 30, 100))]
        for target, keys in cases:
            overwrite_until_cleaning(options, target, keys)
        runs = [[load(options, target, "set", keys) for target, keys in cases] for _ in range(options.runs)]
        report(options, "set 8x32, durability off, by live data", [full.name, roomy.name], runs)


def rate_and_cost(options: Options, target: Target, keys: int) -> tuple[float, float]:
    """Writes in a second, and the bytes that each backup gets for a byte through the head."""
    before, rate = stats(target.ports[0], "log"), load(options, target, "set", keys)
    after = stats(target.ports[0], "log")
    appended, survived = (after[name] - before[name] for name in ("appended_bytes", "survivor_bytes"))
    return rate, 1 + survived / appended


def two_levels(options: Options) -> None:
    """One cluster for each size and level, which is filled further and further. One run of each."""
    for size, compacts in itertools.product((100, 1000, 10_000), (True, False)):
        flags = ["-m", str(SMALL_MB), "--segment-size", "1m", f"--compaction={compacts}"]
        name = f"{size:,} B, {'two levels' if compacts else 'one level'}"
        with cluster(options, 3, *flags) as (nodes, _):
            for percent in (30, 60, 80, 90):
                target, cells = nodes.given("--value-size", size), []
                keys = 3 * keys_at(nodes.ports[0], percent, size)
                overwrite_until_cleaning(options, target, keys)
                for choice, how in (("uniform", target), ("Zipf", target.given("--zipf", 0.99))):
                    rate, cost = rate_and_cost(options, how, keys)
                    cells.append(f"{choice} {show_rate(rate)}, {cost:.1f} B to each backup for 1 B logged")
                    for plot, figure in (("cleaning rate", rate), ("cleaning cost", cost)):
                        options.figures.setdefault(plot, {}).setdefault(f"{name}, {choice}", {})[str(percent)] = figure
                row(f"three nodes, {name}, {percent}% live", *cells)
