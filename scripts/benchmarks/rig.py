"""Starts servers, puts load on them, and reports."""

import contextlib
import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

KEYS = 1_000_000
MEMORY_MB = 256
AS_ROOT = ["-u", "root"] if os.geteuid() == 0 else []
DEEP = ("--depth", "512")
REDIS = ("--protocol", "redis")
FSYNC_ALWAYS = ("--appendonly", "yes", "--appendfsync", "always")


@dataclass
class Options:
    ramlog: str
    memcached: str
    redis: str
    valkey: str | None
    arcus: str | None
    port: int
    runs: int
    seconds: float
    # For the plots: by plot, by row, by series.
    figures: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)

    def redis_servers(self) -> dict[str, str]:
        """The binaries of the peers that speak Redis's protocol, by name."""
        return {"Redis": self.redis} | ({"Valkey": self.valkey} if self.valkey else {})


@dataclass
class Target:
    """A server under test, and the flags with which `ramlog bench` speaks to it."""

    name: str
    ports: list[int]
    flags: tuple[str, ...] = ()
    pid: int = 0

    def given(self, *flags: object) -> "Target":
        return Target(self.name, self.ports, (*self.flags, *map(str, flags)), self.pid)


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def shape(connections: int, depth: int) -> tuple[str, ...]:
    return "--connections", str(connections), "--depth", str(depth)


def resident_mb(pid: int, which: str = "VmHWM") -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{which}:")[1].split()[0]) / 1024


def cpu_seconds(pid: int) -> float:
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def drop_from_page_cache(directory: Path) -> None:
    os.sync()
    for path in filter(Path.is_file, directory.rglob("*")):
        with contextlib.suppress(FileNotFoundError), open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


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


def stats(port: int, group: str = "") -> dict[str, int]:
    lines = map(bytes.split, ask(port, f"stats {group}\r\n".encode(), b"END\r\n").splitlines()[:-1])
    return {words[1].decode(): int(words[2]) for words in lines if words[2].isdigit()}


@contextlib.contextmanager
def ramlog(options: Options, offset: int, name: str, *flags: object, core: int | None = None) -> Iterator[Target]:
    """With a core, it has one worker."""
    port = options.port + offset
    with tempfile.TemporaryDirectory() as directory:
        settings = ["-p", str(port), "--data-dir", directory, *([] if core is None else ["-t", "1"])]
        with running([*pinned(core), options.ramlog, *settings, *map(str, flags)], port) as process:
            yield Target(name, [port], pid=process.pid)


@contextlib.contextmanager
def memcached(options: Options, offset: int, *flags: object, core: int | None = None) -> Iterator[Target]:
    port = options.port + offset
    settings = ["-l", "127.0.0.1", "-p", str(port), "-U", "0", "-t", "2" if core is None else "1", *AS_ROOT]
    with running([*pinned(core), options.memcached, *settings, *map(str, flags)], port) as process:
        yield Target("memcached", [port], pid=process.pid)


@contextlib.contextmanager
def arcus(options: Options, offset: int, mode: str, *flags: object, core: int | None = None) -> Iterator[Target]:
    """Its engine is looked for where a build and an installation put it."""
    binary, port = Path(options.arcus or ""), options.port + offset
    engines = [binary.parent / ".libs/default_engine.so", binary.parent.parent / "lib/default_engine.so"]
    with tempfile.TemporaryDirectory() as directory:
        durable = f"use_persistence=true;data_path={directory};logs_path={directory};async_logging="
        engine = ["-E", str(next(filter(Path.exists, engines), engines[0]))]
        engine += [] if mode == "off" else ["-e", durable + str(mode == "async").lower()]
        settings = ["-l", "127.0.0.1", "-p", str(port), "-U", "0", "-t", "1", *AS_ROOT, *engine]
        with running([*pinned(core), str(binary), *settings, *map(str, flags)], port) as process:
            yield Target("ARCUS" if mode == "off" else f"ARCUS {mode}", [port], pid=process.pid)
            process.kill()


@contextlib.contextmanager
def redis(
    options: Options, offset: int, *flags: str, peer: str = "Redis", note: str = "", core: int | None = None
) -> Iterator[Target]:
    port = options.port + offset
    with tempfile.TemporaryDirectory() as directory:
        settings = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", "--appendonly", "no", "--dir", directory]
        with running([*pinned(core), options.redis_servers()[peer], *settings, *flags], port) as process:
            yield Target(peer + note, [port], REDIS, process.pid)


@contextlib.contextmanager
def cluster(options: Options, nodes: int, *more: str) -> Iterator[tuple[Target, Path]]:
    ports = list(range(options.port, options.port + nodes))
    with tempfile.TemporaryDirectory() as directory:
        flags = ["--nodes", str(nodes), "--port", str(options.port), "--dir", directory, "--", *more]
        with running([options.ramlog, "cluster", "up", *flags], ports[-1]):
            wait_until(
                lambda: all(is_listening(p) and b'"ok"' in ask(p, b"cluster status\r\n", b"\n") for p in ports),
                "the cluster",
            )
            yield Target("ramlog", ports), Path(directory)


def drive(options: Options, target: Target, workload: str, keys: int, core: int | None = None) -> dict[str, Any]:
    servers = ",".join(f"127.0.0.1:{port}" for port in target.ports)
    flags = ["--server", servers, "--workload", workload, "--keys", str(keys), "--seconds", str(options.seconds)]
    result: dict[str, Any] = json.loads(
        subprocess.check_output([*pinned(core), options.ramlog, "bench", "--json", *flags, *target.flags])
    )
    return result


def measure(options: Options, target: Target, workload: str, keys: int, core: int | None = None) -> dict[str, Any]:
    """A run with an error or a miss is no result."""
    result = drive(options, target, workload, keys, core)
    if result["errors"] or result["misses"]:
        sys.exit(f"{target.name}, {workload}: {result}")
    return result


def load(options: Options, target: Target, workload: str, keys: int = KEYS, core: int | None = None) -> float:
    """Requests per second."""
    return float(measure(options, target, workload, keys, core)["rate"])


def warm_up(options: Options, target: Target, core: int | None = None) -> None:
    """Fills, and overwrites until a log has gone round: memory is slow when it is first touched."""
    for workload in ("fill", "set", "fill", "set", "fill"):
        load(options, target.given(*DEEP), workload, core=core)


def show_rate(rate: float) -> str:
    return f"{rate / 1000:,.{0 if rate >= 10_000 else 1}f}k/s"


def report(options: Options, title: str, names: list[str], runs: list[list[float]], plot: bool = False) -> None:
    """The first of each run against the best of the others."""
    rates = [statistics.median(column) for column in zip(*runs, strict=True)]
    each = [run[0] / max(run[1:]) for run in runs]
    figures = ", ".join(f"{name} {show_rate(rate)}" for name, rate in zip(names, rates, strict=True))
    row(title, figures, f"{rates[0] / max(rates[1:]):.2f}x (runs: {min(each):.2f} to {max(each):.2f})")
    if plot:
        options.figures.setdefault("speed", {})[title] = {"ramlog": rates[0] / max(rates[1:]), "the best peer": 1}


def interleave(
    options: Options, targets: list[Target], workload: str, core: int | None = None, keys: int = KEYS
) -> list[list[float]]:
    return [[load(options, target, workload, keys, core) for target in targets] for _ in range(options.runs)]
