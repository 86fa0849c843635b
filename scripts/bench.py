#!/usr/bin/env python3
"""Measures ramlog beside memcached, Redis, Valkey and ARCUS, on loopback, and prints a table of ratios.

Needs a release build, two cores, and the peers' binaries. Runs are interleaved; each figure is a median.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks import cleaning, clusters, files, growth, memory, node, plots, tier
from benchmarks.rig import Options

PARTS = {
    "node": node.speed,
    "arcus": node.beside_arcus,
    "memcaslap": node.foreign_load,
    "latency": node.latency,
    "trees": node.trees,
    "cluster": clusters.three_nodes,
    "recovery": clusters.recovery,
    "steadiness": clusters.steadiness,
    "migration": clusters.migration,
    "checkpoint": files.checkpoint,
    "restart": files.restart,
    "memory": memory.memory,
    "fullness": cleaning.fullness,
    "cleaning": cleaning.two_levels,
    "growth": growth.growth,
    "eviction": memory.eviction,
    "spilling": tier.spilling,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ramlog", default=str(Path(__file__).resolve().parent.parent / "target/release/ramlog"))
    parser.add_argument("--memcached", default="memcached")
    parser.add_argument("--redis", default="redis-server")
    parser.add_argument("--valkey", help="Valkey's server, which then runs beside Redis in the parts node and cluster")
    parser.add_argument("--arcus", help="ARCUS's memcached, built with persistence")
    parser.add_argument("--port", type=int, default=21211, help="the first of nine ports")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--plots", type=Path, metavar="DIR", help="where to draw them; needs matplotlib")
    given = vars(parser.parse_args())
    parts, directory = given.pop("parts"), given.pop("plots")
    options = Options(**given)
    for binary in (options.ramlog, options.memcached, *options.redis_servers().values()):
        if not shutil.which(binary):
            sys.exit(f"{binary} is not there; see --help")
        print(subprocess.check_output([binary, "--version"], text=True).strip())
    if options.arcus:
        print("ARCUS", subprocess.check_output([options.arcus, "-h"], text=True).splitlines()[0])
    print("\n| Workload | Measured | Result |\n|---|---|---|")
    for part in parts:
        PARTS[part](options)
        if directory:
            plots.draw(options.figures, directory)


if __name__ == "__main__":
    main()
