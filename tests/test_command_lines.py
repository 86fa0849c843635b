"""memcached's and ARCUS's command lines, and the limits that clients may change."""

import contextlib
import os
import signal
import socket
import stat
from pathlib import Path

import pytest
from harness import Client, Node, free_ports, is_running, ramlog, set_request, wait_for


@contextlib.contextmanager
def daemon(directory, *flags):
    pidfile = directory / "ramlog.pid"
    done = ramlog(*flags, "-P", pidfile, cwd=directory)
    assert done.returncode == 0, done.stderr
    pid = int(pidfile.read_text())
    try:
        yield pid
    finally:
        os.kill(pid, signal.SIGTERM)
        wait_for(lambda: not is_running(pid), "the node to stop")
    assert not pidfile.exists()


def version(family, address):
    with socket.socket(family) as connection:
        connection.connect(address)
        connection.sendall(b"version\r\n")
        return connection.recv(100)


def test_debians_options(tmp_path):
    port = free_ports(1)
    flags = f"-d -m 64 -p {port} -u root -l 127.0.0.1 -l 127.0.0.2 --data-dir data -U 0 -f 1.25 -o modern".split()
    with daemon(tmp_path, *flags) as pid:
        assert os.getsid(pid) == pid
        assert {version(socket.AF_INET, (f"127.0.0.{n}", port)) for n in (1, 2)} == {b"VERSION 1.6.45\r\n"}
        second = ramlog(*flags, cwd=tmp_path)
        assert second.returncode == 1 and "in use" in second.stderr


def test_the_user_applies_only_under_root():
    with Node("-u", "nobody") as node:
        user = Path(f"/proc/{node.process.pid}/status").read_text().split("Uid:")[1].split()[0]
        assert int(user) == (os.getuid() or 65534)


def test_arcus_line(tmp_path):
    port = free_ports(1)
    (tmp_path / "default_engine.conf").write_text("max_btree_size=60000\nmax_element_bytes=1KB\nscrub_count=96\n")
    line = f"-d -v -r -p {port} -m 500 -X syslog_logger.so -E default_engine.so -e config_file=default_engine.conf"
    with daemon(tmp_path, *line.split()), Client(port) as client:
        assert client.ask(b"version") == b"VERSION 1.15.0"
        assert client.say(b"config max_btree_size\r\n") == b"max_btree_size 60000\r\nEND\r\n"
        insert = b"sop insert s 1023 create 0 0 0\r\n" + b"x" * 1023 + b"\r\n"
        assert client.say(insert) == b"CLIENT_ERROR too large value\r\n"
        assert client.say(b"config max_element_bytes 2048\r\n" + insert) == b"END\r\nCREATED_STORED\r\n"


def test_a_unix_socket_replaces_a_dead_one_and_nothing_else(tmp_path):
    path, flags = tmp_path / "s", ["-d", "--durability", "off", "-s", "s", "-a", "770"]
    path.write_text("precious")
    assert "cannot listen" in ramlog(*flags, cwd=tmp_path).stderr and path.read_text() == "precious"
    path.unlink()
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(path))
    with daemon(tmp_path, *flags):
        assert version(socket.AF_UNIX, str(path)).startswith(b"VERSION")
        assert stat.S_IMODE(path.stat().st_mode) == 0o770
    assert not path.exists()


def test_ipv6_beside_ipv4():
    with Node("-l", "::1,127.0.0.1") as node:
        assert version(socket.AF_INET6, ("::1", node.port)).startswith(b"VERSION")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-U 11211", "no UDP"),
        ("-o ext_path=/tmp/x:1G", "no extstore"),
        ("-o hashpowr=20", "the nearest is `hashpower`"),
        ("-z localhost:2181", "ZooKeeper"),
        ("-e /tmp/memory", "no memory file"),
        ("-s x -a 999", "octal"),
    ],
)
def test_what_ramlog_lacks_is_named(tmp_path, flags, message):
    done = ramlog(*flags.split(), cwd=tmp_path)
    assert done.returncode == 1 and message in done.stderr


def test_the_memory_limit_moves_while_the_node_runs_and_nothing_is_lost():
    def fill(start):
        requests = (set_request(b"k%d" % n, b"v" * 10_000) for n in range(start, start + 2000))
        return client.say(b"".join(requests)).count(b"STORED")

    with Node("-M", "-m", 16, "--segment-size", "256k") as node, Client(node.port) as client:
        first = fill(0)
        assert 1300 < first < 1700 and client.ask(b"cache_memlimit 8").startswith(b"MEMLIMIT_ADJUST_FAILED")
        assert (client.ask(b"cache_memlimit 48"), fill(2000)) == (b"OK", 2000)
        client.say(b"".join(b"delete k%d\r\n" % n for n in range(4000) if n % 10))
        assert client.say(b"config memlimit 8\r\nconfig memlimit\r\n") == b"END\r\nmemlimit 8\r\nEND\r\n"
        assert client.stats()["limit_maxbytes"] == 8 << 20 and fill(4000) < 450
        assert len(client.get_many([b"k%d" % n for n in range(0, 4000, 10)])) == (first + 9) // 10 + 200


def test_connections_are_listed_limited_and_closed_when_idle():
    with Node("-o", "idle_timeout=1") as node, Client(node.port) as client:
        assert client.ask(b"config maxconns 1") == b"END"
        own = "tcp:{}:{}".format(*client.socket.getsockname())
        assert own in client.stats("conns").values()
        with Client(node.port) as second:
            assert second.line() == b"ERROR Too many open connections"
        assert client.file.read() == b""
