"""`ramlog import`, from a real memcached, and from servers that speak as ARCUS and an old memcached do."""

import contextlib
import os
import re
import socket
import subprocess
import threading

import pytest
from contents import add_collections, assert_equal, contents, fill
from harness import Client, Cluster, Node, free_ports, is_listening, ramlog, wait_for


@contextlib.contextmanager
def memcached(*flags):
    port = free_ports(1)
    command = ["memcached", "-l", "127.0.0.1", "-p", port, "-U", 0, *["-u", "root"] * (os.geteuid() == 0), *flags]
    with subprocess.Popen(list(map(str, command))) as process:
        try:
            wait_for(lambda: is_listening(port), "memcached")
            yield port
        finally:
            process.kill()


@contextlib.contextmanager
def lacking(port, pattern):
    """Passes one connection on to a server, for which the commands that match become unknown ones."""

    def carry(source, sink, change):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                sink.sendall(change(data))
            sink.shutdown(socket.SHUT_RDWR)

    def serve():
        with listener.accept()[0] as client, socket.create_connection(("127.0.0.1", port)) as server:
            back = threading.Thread(target=carry, args=(server, client, bytes))
            back.start()
            carry(client, server, lambda data: re.sub(pattern, b"unknown", data))
            back.join()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield listener.getsockname()[1]


def run_import(source, target, *flags):
    return ramlog("import", "--from", f"127.0.0.1:{source}", "--server", f"127.0.0.1:{target}", *flags)


def test_from_memcached_into_a_cluster_twice(tmp_path, rng):
    with memcached() as port, Client(port) as source, Cluster(tmp_path, "-m", 64, nodes=3) as cluster:
        fill(source, rng, 3000, latest=2_100_000_000)
        assert source.set(b"large", rng.randbytes(1_000_000)) == b"STORED"
        original = contents(source)
        with cluster.up().client(1) as target:
            assert run_import(port, cluster.ports[0]).stdout == "imported 3003 items; skipped 0; failed 0\n"
            assert_equal(contents(target), original)
            assert (target.set(b"k1", b"newer"), target.ask(b"delete k2")) == (b"STORED", b"DELETED")
            assert "imported 1 item; skipped 3002" in run_import(port, cluster.ports[0], "--keep-existing").stdout
            assert target.get(b"k1") == b"newer"


@pytest.mark.parametrize("kind", ["memcached 1.5", "ARCUS"])
def test_from_a_server_with_no_meta_commands(rng, kind):
    with contextlib.ExitStack() as stack:
        port = stack.enter_context(Node()).port if kind == "ARCUS" else stack.enter_context(memcached())
        source, node = stack.enter_context(Client(port)), stack.enter_context(Node())
        fill(source, rng, 2500, latest=2_100_000_000)
        assert source.ask(b"md AAoNIA== b") == b"HD"
        if kind == "ARCUS":
            add_collections(source)
        original = contents(source)
        pattern = rb"^mn\b|^lru_crawler" if kind == "ARCUS" else rb"^mn\b|(?<=metadump )hash"
        done = run_import(stack.enter_context(lacking(port, pattern)), node.port)
        assert done.returncode == 0, done.stdout + done.stderr
        assert_equal(contents(stack.enter_context(Client(node.port))), original)


def test_from_a_memcached_that_has_passwords_or_lists_nothing(tmp_path):
    (tmp_path / "users").write_text("bob:builder\n")
    with Node() as node, memcached("-Y", tmp_path / "users") as port, Client(port) as source:
        assert (source.set(b"login", b"bob builder"), source.set(b"k", b"v")) == (b"STORED", b"STORED")
        assert "see --from-auth-file" in run_import(port, node.port).stderr
        assert "imported 1 item;" in run_import(port, node.port, "--from-auth-file", tmp_path / "users").stdout
        with memcached("-X") as port:
            assert "`ERROR metadump not allowed`" in run_import(port, node.port).stderr
            assert "is not a ramlog server" in run_import(node.port, port).stderr
