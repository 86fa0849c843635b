"""A lone node: its memory, its limits and its command line."""

import os
import socket
import subprocess

import pytest
from harness import (
    BINARY,
    ROOT,
    Client,
    Node,
    bench,
    free_ports,
    is_listening,
    peak_resident_mb,
    ramlog,
    set_request,
    wait_for,
)

FULL = b"SERVER_ERROR out of memory storing object"


def test_memory_stays_within_its_limit_when_full_and_under_overwrites():
    with Node("-M", "-m", 64) as node, Client(node.port) as client:
        assert bench(node.ports, "--workload", "fill", "--keys", 500_000)["errors"] > 0
        held = client.stats()["curr_items"]
        assert held > 350_000
        assert client.set(b"new", b"v" * 1000) == FULL
        client.say(b"".join(b"delete %016d noreply\r\n" % n for n in range(20_000)))
        assert client.set(b"new", b"v" * 1000) == b"STORED"

        # Nine tenths of what fits, in bytes, at each size.
        for size in (100, 3000, 400_000):
            client.ask(b"flush_all")
            load = [
                "--keys",
                held * 146 * 9 // 10 // (size + 46),
                "--value-size",
                size,
                "--depth",
                4 if size > 9999 else 32,
            ]
            for workload in ("fill", "set", "check"):
                result = bench(node.ports, "--workload", workload, "--seconds", 2, *load)
                assert (result["errors"], result["misses"]) == (0, 0)
        assert client.stats("log")["compactions"] > 0
        assert peak_resident_mb(node.process.pid) <= 64 + 24


def test_clients_that_stall_cost_little_and_delay_nobody():
    with (
        Node("-m", 64, "-t", 1) as node,
        Client(node.port) as deaf,
        Client(node.port) as mute,
        Client(node.port) as other,
    ):
        other.set(b"large", b"v" * 1_000_000)
        deaf.send(b"get large\r\n" * 2000)
        mute.send(b"set half 0 0 1000000\r\nsome")
        for _ in range(300):
            assert other.set(b"large", b"w" * 1_000_000) == b"STORED"
        assert peak_resident_mb(node.process.pid) <= 64 + 24


def test_limits_follow_their_flags():
    with Node("-c", 2, "-I", "2m", "-F", "-M") as node, Client(node.port) as first:
        assert first.set(b"a", b"v" * (2 << 20)) == b"STORED"
        assert first.say(set_request(b"a", b"v" * (2 << 20) + b"v")).startswith(b"SERVER_ERROR object too large")
        assert first.ask(b"flush_all") == b"CLIENT_ERROR flush_all not allowed"
        wait_for(lambda: first.stats()["curr_connections"] == 1, "the probe's connection to end")
        with Client(node.port) as second:
            second.ask(b"version")
            with Client(node.port) as third:
                assert third.line() == b"ERROR Too many open connections"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_beat_variables_which_beat_the_file(tmp_path, encoding):
    port, config = free_ports(1), tmp_path / "ramlog.toml"
    lines = [
        f"port = {port}",
        'durability = "off"',
        "memory_limit = 70",
        "threads = 5",
        "conn_limit = 7",
        'pidfile = "pid"',
    ]
    config.write_bytes("\r\n".join(lines).encode(encoding))
    variables = os.environ | {"RAMLOG_THREADS": "3", "RAMLOG_CONN_LIMIT": "8"}
    with subprocess.Popen([BINARY, "serve", "--config", config, "-c", "9"], env=variables) as process:
        try:
            wait_for(lambda: is_listening(port), "the node to listen")
            with Client(port) as client:
                settings = client.stats("settings")
            assert (settings["maxbytes"], settings["num_threads"], settings["maxconns"]) == (70 << 20, 3, 9)
            assert int((tmp_path / "pid").read_text()) == process.pid
        finally:
            process.terminate()
    assert process.returncode == 0 and not (tmp_path / "pid").exists()


def test_the_example_for_a_cache_starts():
    with Node("--config", ROOT / "config/cache.toml") as node, Client(node.port) as client:
        assert client.stats()["limit_maxbytes"] == 256 << 20


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data-dir /proc/none", "a writable --data-dir, or --durability off"),
        ("--durability sync -e use_persistence=false", "contradicts use_persistence"),
        ("-e async_logging=maybe", "expected true or false"),
        ("--durability maybe", "sync, async, off"),
        ("--durability off -m 32", "memory_limit (-m) is 32MB; expected 64MB"),
        ("--durability off -m lots", "expected a whole number"),
        ("--durability off -I 1g", "max_item_size (-I) is 1GB; expected 1KB to 6MB"),
        ("--durability off -t 0", "threads (-t) is 0; expected 1"),
        ("--durability off -p 70000", "--port"),
        ("--ssd-cache /somewhere", "expected PATH:SIZE"),
        ("--ssd-cache a:10k", "expected 1MB or more"),
        ("--durability off --replicas 2", "replicas applies only to a cluster"),
        ("--config missing.toml", "cannot read missing.toml"),
        ("cluster up --nodes 1", "--nodes is 1; expected 2"),
        ("cluster up --nodes 2 --replicas 2", "it can be 1 at most"),
        ("cluster up -m 1", "memory_limit (-m) is 1MB"),
        ("cluster up -- --durability off", "expected `sync` or `async`"),
        ("cluster up -- --bogus", "--bogus"),
    ],
)
def test_a_bad_flag_is_named(tmp_path, flags, message):
    done = ramlog(*flags.split(), cwd=tmp_path)
    assert done.returncode in (1, 2) and message in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_bad_setting_is_named_with_its_line(tmp_path):
    config = tmp_path / "ramlog.toml"
    config.write_text("port = 1\nmemory_limt = 64\n")
    error = ramlog("--config", config).stderr
    assert all(part in error for part in (str(config), "line 2", "`memory_limt`", "nearest is `memory_limit`"))


def test_a_port_in_use_is_named(tmp_path):
    port = free_ports(2)
    with socket.create_server(("127.0.0.1", port)):
        done = ramlog("--durability", "off", "-p", port)
    assert done.returncode == 1 and f"127.0.0.1:{port}: Address already in use" in done.stderr
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", port + 1))
        done = ramlog("cluster", "up", "--nodes", 2, "--port", port, "--dir", tmp_path)
    assert done.returncode == 1 and f"UDP 127.0.0.1:{port + 1}: Address already in use" in done.stderr
    assert not is_listening(port)
