"""What clients and readers of the log can tie up: files, connections and threads."""

import contextlib
import socket
import struct
import subprocess
from pathlib import Path

from harness import BINARY, Client, Durable, Node, free_ports, http, is_listening, wait_for


def connect(stack, port, count):
    return [stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=60)) for _ in range(count)]


def test_idle_connections_leave_storage_its_files(tmp_path):
    port = free_ports(1)
    with Durable(tmp_path / "data", "-m", 64, "-t", 2, "--http", port) as node, contextlib.ExitStack() as stack:
        client = stack.enter_context(node.start(wrapper=["prlimit", "--nofile=256"]).client())
        assert client.stats()["max_connections"] == 120 and "room for 120 connections" in node.log()
        connect(stack, port, 300)
        assert connect(stack, node.port, 300)[-1].recv(100) == b"ERROR Too many open connections\r\n"
        assert client.set(b"key", b"value") == b"STORED"
        assert client.ask(b"checkpoint") == b"OK"
        assert "Too many open files" not in node.log()


def test_a_new_http_connection_takes_the_place_of_the_oldest(tmp_path):
    port = free_ports(1)
    with Durable(tmp_path / "data", "-m", 64, "--http", port) as node, contextlib.ExitStack() as stack:
        node.start(wrapper=["prlimit", "--nofile=256"])
        idle = connect(stack, port, 300)
        assert http(port, "/healthz") == (200, "ok\n")
        # Had they waited for places instead, these would have been served in turn.
        for connection in idle[:280]:
            connection.setblocking(False)
            assert connection.recv(100) == b""
        idle[-1].sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
        assert b" 200 " in idle[-1].recv(100)


def test_the_kernel_probes_a_silent_client():
    def has_keepalive_timer():
        rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
        ends = [f":{port:04X}" for port in (node.port, client.socket.getsockname()[1])]
        return any([row[1][-5:], row[2][-5:]] == ends and row[5].startswith("02:") for row in rows)

    with Node("-m", 64) as node, Client(node.port) as client:
        client.ask(b"version")
        wait_for(has_keepalive_timer, "the timer", seconds=10)


def test_a_log_that_nobody_reads_stops_nothing():
    port = free_ports(1)
    command = [BINARY, "--durability", "off", "-m", "64", "-v", "-p", str(port)]

    def reset_a_connection():
        with Client(port) as client:
            assert client.ask(b"version").startswith(b"VERSION")
            client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    with subprocess.Popen(command, stderr=subprocess.PIPE, pipesize=4096) as process:
        try:
            wait_for(lambda: is_listening(port), "the node to listen")
            for _ in range(200):
                reset_a_connection()
            with Client(port) as client:
                assert client.stats()["log_lines_dropped"] > 100
        finally:
            process.terminate()
        assert process.wait(60) == 0
