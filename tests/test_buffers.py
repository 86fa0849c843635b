"""Many clients with long requests and replies share one budget, and slow ones keep nobody out."""

import asyncio
import contextlib
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import BINARY, Client, Cluster, Durable, Node, peak_resident_mb, set_request, wait_for

LARGEST = 1 << 20
MARGIN_MB = 64


def value_of(number, size=LARGEST):
    return (b"%07d;" % number * (size // 8 + 1))[:size]


def value_reply(key, value):
    return b"VALUE %s 0 %d\r\n%s\r\n" % (key, len(value), value)


@contextlib.contextmanager
def started(shape, directory, *flags):
    """The first node's port, and the ids of all processes."""
    flags = ["-m", 64, "-c", 2000, "--request-timeout-ms", 30_000, *flags]
    if shape == "cache":
        with Node("-M", "-t", 4, *flags) as node:
            yield node.port, [node.process.pid]
    elif shape == "durable":
        with Durable(directory / "data", *flags) as node:
            yield node.start().port, [node.process.pid]
    else:
        with Cluster(directory, "--failure-timeout-ms", 5000, *flags, nodes=3) as cluster:
            yield cluster.up().ports[0], list(cluster.pids.values())


@pytest.fixture(params=["cache", "durable", "cluster"])
def shape(request):
    return request.param


def connect(stack, port, count):
    return [stack.enter_context(Client(port)) for _ in range(count)]


def test_a_thousand_clients_of_the_largest_values_stay_within_the_margin(shape, tmp_path):
    values = [value_of(number) for number in range(8)]

    async def talk(number, streams):
        reader, writer = streams
        key, value = b"key%d" % (number % 8), values[number % 8]
        writer.write(b"set %s 0 0 %d\r\n" % (key, len(value)))
        for at in range(0, len(value), 1 << 17):
            writer.write(value[at : at + (1 << 17)])
            await writer.drain()
        writer.write(b"\r\n")
        assert await reader.readline() == b"STORED\r\n"
        writer.write(b"%s %s\r\n" % (b"get" if number % 10 else b"gat 1000", key))
        expected = value_reply(key, value) + b"END\r\n"
        assert await reader.readexactly(len(expected)) == expected
        writer.close()

    async def crowd(port):
        streams = [await asyncio.open_connection("127.0.0.1", port) for _ in range(1000)]
        await asyncio.wait_for(asyncio.gather(*map(talk, range(1000), streams)), 240)

    with started(shape, tmp_path) as (port, pids):
        asyncio.run(crowd(port))
        peaks = list(map(peak_resident_mb, pids))
        print(peaks)
        assert max(peaks) <= 64 + MARGIN_MB
        with Client(port) as client:
            wait_for(lambda: client.stats()["buffer_long_bytes"] == 0, "the budget to be given back")


def test_clients_that_stall_keep_nobody_out_and_may_go_on_later(shape, tmp_path):
    value = value_of(0, 700_000)
    request = set_request(b"large", value)
    with started(shape, tmp_path) as (port, pids), contextlib.ExitStack() as stack:
        other, *readers = connect(stack, port, 201)
        assert other.set(b"large", value) == b"STORED"
        for reader in readers:
            reader.send(b"get" + b" large" * 20 + b"\r\n")
        writers = connect(stack, port, 200)
        for writer in writers:
            writer.send(request[:300_000])

        for number in range(10):
            assert other.set(b"other%d" % number, value_of(number)) == b"STORED"
            assert other.get(b"other%d" % number) == value_of(number)
        for reader, writer in list(zip(readers, writers, strict=True))[::-20]:
            assert reader.values() == [(b"large", value)] * 20
            writer.send(request[300_000:])
            assert writer.line() == b"STORED"
        peaks = list(map(peak_resident_mb, pids))
        print(peaks)
        assert max(peaks) <= 64 + MARGIN_MB


@pytest.mark.parametrize(
    "stall", [set_request(b"k", value_of(0))[:100_000], b"get" + b" large" * 50 + b"\r\n"], ids=["writer", "reader"]
)
def test_a_client_that_keeps_others_waiting_is_closed(tmp_path, stall):
    """The kernel holds little for a Unix socket, so there a stalled client does hold a share."""

    def client():
        stream = stack.enter_context(socket.socket(socket.AF_UNIX))
        stream.settimeout(60)
        stream.connect(str(tmp_path / "socket"))
        return stack.enter_context(Client(stream))

    flags = ["--durability", "off", "-m", 64, "--buffer-memory", "4m", "--request-timeout-ms", 300]
    with Durable(tmp_path / "data", *flags, "-s", tmp_path / "socket") as node, contextlib.ExitStack() as stack:
        node.start()
        other, stalled = client(), client()
        assert other.set(b"large", value_of(1)) == b"STORED"
        stalled.send(stall)
        wait_for(lambda: other.stats()["buffer_long_bytes"] >= LARGEST, "it to hold a share")
        assert other.set(b"short", b"v") == b"STORED" and other.stats()["buffer_kicks"] == 0

        assert other.set(b"large", value_of(2)) == b"STORED" and other.get(b"large") == value_of(2)
        assert other.stats()["buffer_kicks"] == 1


def test_the_least_budget_gives_the_same_answers(shape, tmp_path, rng):
    """Stalled clients hold the wide buffers, and the longest requests and replies exceed the pools."""
    with started(shape, tmp_path, "--buffer-memory", "1m") as (port, _), contextlib.ExitStack() as stack:
        for stalled in connect(stack, port, 8):
            stalled.send(b"version\r\nget half")
            stalled.line()
        (client,) = connect(stack, port, 1)
        sizes = [0, 100, 3000, 4096, 5000, 70_000, 400_000, LARGEST]
        stored = {b"key%d" % number: value_of(number, sizes[number % 8]) for number in range(48)}
        assert client.say(b"".join(map(set_request, stored, stored.values()))) == b"STORED\r\n" * 48

        for command in (b"get", b"gat 1000"):
            keys = rng.choices(list(stored), k=100) + [b"missing-%d" % number for number in range(40_000)]
            rng.shuffle(keys)
            client.send(command + b" " + b" ".join(keys) + b"\r\n")
            assert client.values() == [(key, stored[key]) for key in keys if key in stored]

        # A command that has had to wait for room takes effect once.
        client.ask(b"lop create list 0 0 0")
        inserts = [b"lop insert list -1 9000\r\n%s\r\n" % value_of(number, 9000) for number in range(100)]
        assert client.say(b"".join(inserts)) == b"STORED\r\n" * 100
        for first in (0, 50):
            elements = b"".join(b"9000 %s\r\n" % value_of(number, 9000) for number in range(first, first + 50))
            assert client.say(b"lop get list 0..49 delete\r\n") == b"VALUE 0 50\r\n" + elements + b"DELETED\r\n"


def test_merges_of_many_trees_count_against_the_budget():
    with Node("-m", 64, "-t", 1) as node, contextlib.ExitStack() as stack:
        clients = connect(stack, node.port, 30)
        keys = [b"tree%d" % number for number in range(500)]
        for number, key in enumerate(keys):
            insert = b"bop insert %s %d 16000 create 0 0 0\r\n%s" % (key, number, value_of(number, 16000))
            assert clients[0].ask(insert) == b"CREATED_STORED"
        names = b" ".join(keys)
        request = b"bop smget %d 500 0..1000 500 duplicate\r\n%s\r\n" % (len(names), names)
        expected = clients[0].say(request)
        assert expected.startswith(b"ELEMENTS 500\r\n") and len(expected) > 8_000_000
        for client in clients:
            client.send(request)
        with ThreadPoolExecutor(len(clients)) as pool:
            assert all(pool.map(lambda client: client.file.read(len(expected)) == expected, clients))
        assert peak_resident_mb(node.process.pid) <= 64 + MARGIN_MB


def in_container(limit_mb):
    """A command in front of a process that shows it this limit, in either version of control groups."""
    files = "/sys/fs/cgroup/memory.max /sys/fs/cgroup/memory/memory.limit_in_bytes"
    script = "mount -t tmpfs none /sys/fs/cgroup && mkdir /sys/fs/cgroup/memory"
    script += f' && echo {limit_mb << 20} | tee {files} >/dev/null && exec "$@"'
    return ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh"]


def test_the_default_memory_fits_the_container(tmp_path):
    with Durable(tmp_path / "data") as node:
        assert node.start(wrapper=in_container(256)).stats("")["limit_maxbytes"] == 160 << 20
        assert "container" not in node.log()
        assert node.kill().start(wrapper=in_container(4096)).stats("")["limit_maxbytes"] == 1024 << 20
        node.kill().start("-m", 200, wrapper=in_container(256))
        assert "is 200MB, and a node needs up to 64MB more, but its container's limit is 256MB" in node.log()
    command = [*in_container(256), BINARY, "serve", "--check", "--durability", "off", "-m", "200"]
    assert "container's limit" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_nodes_of_a_local_cluster_share_the_container(tmp_path):
    with Cluster(tmp_path, nodes=3) as cluster:
        cluster.wrapper = in_container(768)
        assert cluster.up().stats(2)["limit_maxbytes"] == 160 << 20
