"""A lone node's files: checkpoints and restarts."""

import json
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from .rig import KEYS, Options, Target, ask, drop_from_page_cache, load, running, wait_until


def lone(options: Options, port: int, directory: str, *flags: str) -> list[str]:
    return [options.ramlog, "-p", str(port), "--data-dir", f"{directory}/{port}", *flags]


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
    if cold:
        drop_from_page_cache(Path(files))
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
