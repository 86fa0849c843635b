"""A full node with --when-full evict."""

import struct

import pytest
from harness import TINY, Client, Cluster, Durable, Node, peak_resident_mb, set_request, wait_for


def write(client, keys, size=1000):
    for start in range(0, len(keys), 500):
        batch = keys[start : start + 500]
        assert client.say(b"".join(set_request(key, key.ljust(size)) for key in batch)) == b"STORED\r\n" * len(batch)


def numbered(prefix, count):
    return [b"%s%d" % (prefix, n) for n in range(count)]


def test_a_plain_cache_evicts_by_default_within_its_memory():
    with Node("-m", 64) as node, Client(node.port) as client:
        small, large = numbered(b"s", 600_000), numbered(b"l", 300)
        write(client, small, 100)
        write(client, large, 500_000)
        assert not client.get_many(small[::50])
        assert len(client.get_many(large[-80:])) == 80
        stats = client.stats()
        assert stats["evictions"] == len(small) + len(large) - stats["curr_items"]
        assert peak_resident_mb(node.process.pid) < 64 + 24


def test_a_lower_memory_limit_evicts_down_to_it():
    with Node("-m", 16, "--segment-size", "128k") as node, Client(node.port) as client:
        write(client, keys := numbered(b"k", 20_000))
        assert client.ask(b"cache_memlimit 8") == b"OK"
        assert 6 << 20 < client.stats()["bytes"] < 8 << 20
        assert len(client.get_many(keys[-5000:])) == 5000


def test_a_value_over_the_limit_takes_the_old_one_away_on_every_protocol():
    with Node("-m", 64, "-I", "1k") as node, Client(node.port) as client, Client(node.port) as binary:
        write(client, [b"text", b"meta", b"binary", b"added"], 10)
        long = b"x" * 2000
        requests = set_request(b"text", long) + b"ms bWV0YQ== 2000 b\r\n%s\r\nadd added 0 0 2000\r\n%s\r\n" % (
            long,
            long,
        )
        assert client.say(requests) == b"SERVER_ERROR object too large for cache\r\n" * 3
        binary.send(struct.pack(">BBHBBHIIQ", 0x80, 1, 6, 8, 0, 0, 2014, 0, 0) + bytes(8) + b"binary" + long)
        assert binary.file.read(24)[6:8] == b"\0\3"
        assert [key for key, _ in client.get_many([b"text", b"meta", b"binary", b"added"])] == [b"added"]


def test_collections_go_whole_and_sticky_items_stay_within_their_limit():
    with Node(*TINY, "--dialect", "arcus", "-g", 1) as node, Client(node.port) as client:

        def insert(key, expiry, count):
            line = b"bop insert %s %%d 1000 create 0 %d 0\r\n%s\r\n" % (key, expiry, b"e" * 1000)
            return client.say(b"".join(line % n for n in range(count))).split(b"\r\n")

        assert insert(b"cold", 0, 500)[-2] == insert(b"hot", 0, 500)[-2] == insert(b"pinned", -1, 500)[-2] == b"STORED"
        replies = [client.set(key, b"x" * 1000, -1) for key in numbered(b"sticky", 600)]
        kept = replies.index(b"SERVER_ERROR out of memory storing object")
        assert 450 < kept < 550 and client.stats()["sticky_bytes"] <= 1 << 20
        for round in range(20):
            write(client, numbered(b"%d:" % round, 1000))
            assert client.ask(b"bop count hot 0..1000") == b"COUNT=500"
        assert client.ask(b"bop count cold 0..1000") == b"NOT_FOUND"
        assert client.ask(b"bop count pinned 0..1000") == b"COUNT=500"
        assert len(client.get_many(numbered(b"sticky", 600))) == kept
        assert client.ask(b"flush_all") == b"OK"
        wait_for(lambda: client.stats()["sticky_bytes"] == 0, "the sticky items to go")


@pytest.mark.parametrize("shape", ["node", "cluster"])
def test_an_evicted_item_never_returns_after_a_crash(tmp_path, shape):
    flags, keys = [*TINY, "--when-full", "evict"], numbered(b"k", 50_000)
    with Durable(tmp_path / "data", *flags) if shape == "node" else Cluster(tmp_path, *flags) as server:
        with (server.start() if shape == "node" else server.up()).client() as client:
            write(client, keys[:5000], 500)
            write(client, keys)
            before = dict(client.get_many(keys))
        assert 5000 < len(before) < 35_000 and keys[-1] in before
        if shape == "node":
            server.kill().start()
        else:
            server.kill(1)
            server.wait_until_settled()
        with server.client() as client:
            after = dict(client.get_many(keys))
            write(client, numbered(b"more", 5000))
        assert after.items() <= before.items() and len(after) > len(before) * 0.6
