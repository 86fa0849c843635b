"""No signal that an operator or a tool sends costs an answered write."""

import os
import signal
import subprocess

import pytest
from harness import BINARY, Cluster, Durable, is_running, set_request, wait_for

STOPPING = [signal.SIGUSR1, signal.SIGQUIT, signal.SIGXCPU, signal.SIGPWR]
HARMLESS = [signal.SIGHUP, signal.SIGUSR2, signal.SIGPIPE, signal.SIGXFSZ, signal.SIGALRM, signal.SIGVTALRM]
HARMLESS += [signal.SIGPROF, signal.SIGIO, signal.SIGSTKFLT, signal.SIGRTMIN, signal.SIGRTMAX]
KEYS = [b"key%d" % n for n in range(1000)]


@pytest.fixture
def node(tmp_path):
    with Durable(tmp_path / "data", "-m", 64, "--durability", "async") as node:
        yield node


def fill(client):
    assert client.say(b"".join(set_request(key, key) for key in KEYS)) == b"STORED\r\n" * len(KEYS)


@pytest.mark.parametrize("number", STOPPING, ids=lambda number: number.name)
def test_a_stop_signal_loses_nothing_in_async_mode(node, number):
    with node.start().client() as client:
        fill(client)
        node.process.send_signal(number)
    assert node.process.wait(60) == 0 and "stopped" in node.log()
    with node.start().client() as client:
        assert len(client.get_many(KEYS)) == len(KEYS)


def test_other_signals_do_no_harm(node):
    with node.start().client() as client:
        for number in HARMLESS:
            node.process.send_signal(number)
            fill(client)
    wait_for(lambda: "read again" in node.log(), "the reload")
    node.stop()


def test_signals_that_come_during_the_start_wait_their_turn(node, tmp_path):
    """The node is held up reading its passwords from a pipe."""
    os.mkfifo(tmp_path / "users")
    node.process = subprocess.Popen([BINARY, *map(str, node.flags), "-Y", tmp_path / "users"])
    with open(tmp_path / "users", "w") as users:
        for number in [*HARMLESS, signal.SIGUSR1]:
            node.process.send_signal(number)
        users.write("ann:secret\n")
    assert node.process.wait(60) == 0


def test_the_limit_on_a_files_size_is_like_a_full_disk(node):
    with node.start("--durability", "sync", wrapper=["prlimit", "--fsize=1000000"]).client() as client:
        stored = [key for key in KEYS[:20] if client.set(key, bytes(100_000)) == b"STORED"]
        assert 0 < len(stored) < 20 and "File too large" in node.log()
    with node.kill().start().client() as client:
        assert len(client.get_many(stored)) == len(stored)


def test_members_and_their_supervisor(tmp_path):
    with Cluster(tmp_path, "-m", 64, "--durability", "async", nodes=3) as cluster:
        with cluster.up().client(1) as client:
            for number in HARMLESS:
                cluster.signal(1, number)
            fill(client)
        cluster.signal(1, signal.SIGUSR1)
        pid = cluster.pids.pop(1)
        wait_for(lambda: not is_running(pid), "the member to stop")
        assert "stopped" in cluster.log(1)
        cluster.wait_until_settled(replicated=False)
        with cluster.client() as client:
            assert len(client.get_many(KEYS)) == len(KEYS)

        # The nodes must not outlive the terminal of `cluster up`, unless nohup asked for that.
        ignores_hangups = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        cluster.supervisor.send_signal(signal.SIGUSR1 if ignores_hangups else signal.SIGHUP)
        assert cluster.supervisor.wait(60) == 0 and not any(map(is_running, cluster.pids.values()))
