"""How much a memory limit holds, and how well it is used as a cache."""

import contextlib
import itertools
import random
import socket
from collections.abc import Iterator

from .rig import MEMORY_MB, REDIS, Options, Target, arcus, memcached, ramlog, redis, resident_mb, row

KEY_LEN = 16
BATCH_BYTES = 1 << 18
# From "Log-structured Memory for DRAM-based Storage": sizes, the share that is deleted, new sizes.
WORKLOADS = {
    "W1": ((100, 100), 0.0, None),
    "W3": ((100, 100), 0.9, (130, 130)),
    "W5": ((100, 150), 0.9, (200, 250)),
    "W6": ((100, 200), 0.5, (1000, 2000)),
    "W7": ((1000, 2000), 0.9, (1500, 2500)),
    "W8": ((50, 150), 0.9, (5000, 15_000)),
}


class Client:
    def __init__(self, target: Target) -> None:
        self.is_redis = target.flags == REDIS
        self.socket = socket.create_connection(("127.0.0.1", target.ports[0]), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.file = self.socket.makefile("rb", 1 << 16)

    def close(self) -> None:
        self.file.close()
        self.socket.close()

    def ask(self, requests: list[bytes]) -> list[bool]:
        """Whether each succeeded."""
        self.socket.sendall(b"".join(requests))
        return [not self.file.readline().startswith((b"SERVER_ERROR", b"-")) for _ in requests]

    def set(self, items: list[tuple[int, int, int]]) -> list[bool]:
        """Each is a key, a length and an expiry."""
        if self.is_redis:
            form = b"*3\r\n$3\r\nSET\r\n$16\r\n%016d\r\n$%d\r\n%s\r\n"
            return self.ask([form % (key, size, b"v" * size) for key, size, _ in items])
        return self.ask([b"set %016d 0 %d %d\r\n%s\r\n" % (key, ttl, size, b"v" * size) for key, size, ttl in items])

    def delete(self, keys: list[int]) -> None:
        form = b"*2\r\n$3\r\nDEL\r\n$16\r\n%016d\r\n" if self.is_redis else b"delete %016d\r\n"
        for start in range(0, len(keys), 2000):
            self.ask([form % key for key in keys[start : start + 2000]])

    def missing(self, keys: list[int]) -> list[int]:
        """Reads them as a client would, but leaves the values where they are."""
        self.socket.sendall(b"".join(b"mg %016d\r\n" % key for key in keys))
        return [key for key in keys if self.file.readline() == b"EN\r\n"]


def fill(client: Client, held: dict[int, int], keys: Iterator[int], sizes: tuple[int, int]) -> None:
    """Until a write is refused."""
    rng, stored = random.Random(1), [True]
    while all(stored):
        items = [(next(keys), rng.randint(*sizes), 0) for _ in range(BATCH_BYTES // sizes[1])]
        stored = client.set(items)
        held.update((key, size) for (key, size, _), is_stored in zip(items, stored, strict=True) if is_stored)


def utilization(target: Target, name: str) -> float:
    (before, share, after), keys = WORKLOADS[name], itertools.count()
    held: dict[int, int] = {}
    with contextlib.closing(Client(target)) as client:
        fill(client, held, keys, before)
        if after:
            deleted = random.Random(2).sample(list(held), round(share * len(held)))
            client.delete(deleted)
            for key in deleted:
                del held[key]
            fill(client, held, keys, after)
    return (sum(held.values()) + KEY_LEN * len(held)) / (resident_mb(target.pid) * (1 << 20))


def memory(options: Options) -> None:
    for name in WORKLOADS:
        servers = [
            ramlog(options, 0, "ramlog", "-m", MEMORY_MB, "-M"),
            ramlog(options, 0, "ramlog, durability off", "-m", MEMORY_MB, "-M", "--durability", "off"),
            memcached(options, 0, "-m", MEMORY_MB, "-M"),
            redis(options, 0, "--maxmemory", f"{MEMORY_MB}mb", "--maxmemory-policy", "noeviction"),
            *([arcus(options, 0, "off", "-m", MEMORY_MB, "-M")] if options.arcus else []),
        ]
        shares = options.figures.setdefault("memory", {}).setdefault(name, {})
        for server in servers:
            with server as target:
                shares[target.name] = utilization(target, name)
        row(f"{name}, bytes held over peak resident", ", ".join(f"{who} {it:.2f}" for who, it in shares.items()), "")


def miss_ratios(targets: list[Target], keys: int = 1_000_000, requests: int = 6_000_000) -> list[float]:
    """All get the same requests at the same time, and each miss is followed by a set. The first third warms up."""
    rng = random.Random(3)
    weights = list(itertools.accumulate(rank**-0.9 for rank in range(1, keys + 1)))
    sizes = [min(round(rng.lognormvariate(5.7, 1.0)), 50_000) for _ in range(keys)]
    expiries = rng.choices([0, 3600, 20, 5], [4, 3, 2, 1], k=keys)
    misses, clients = [0] * len(targets), [Client(target) for target in targets]
    for start in range(0, requests, 500):
        batch = rng.choices(range(keys), cum_weights=weights, k=500)
        for number, client in enumerate(clients):
            missed = client.missing(batch)
            client.set([(key, sizes[key], expiries[key]) for key in missed])
            misses[number] += len(missed) if start >= requests // 3 else 0
    for client in clients:
        client.close()
    return [count / (requests - requests // 3) for count in misses]


def eviction(options: Options) -> None:
    with (
        ramlog(options, 0, "ramlog", "--durability", "off", "-m", 72) as ours,
        memcached(options, 1, "-m", 72) as theirs,
    ):
        ratios = miss_ratios([ours, theirs])
        figures = [
            f"{it.name} {ratio:.1%} in {resident_mb(it.pid):.0f} MB"
            for it, ratio in zip((ours, theirs), ratios, strict=True)
        ]
        row("misses, Zipf with mixed sizes and expiries", ", ".join(figures), f"{1 - ratios[0] / ratios[1]:.0%} fewer")
