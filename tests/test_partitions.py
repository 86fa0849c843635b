"""Real nodes and three etcd members in network namespaces, under faults. The history is linearizable."""

import contextlib
import itertools
import json
import random
import signal
import subprocess
import threading
import time
from pathlib import Path

import pytest
from etcd import Etcd
from harness import BINARY, TINY, Client, ramlog, wait_for
from namespaces import Hosts

CHECKER = Path(BINARY).parent / "examples/check-history"
KEYS = [f"key{n}" for n in range(60)]
NODES = range(4)


def check(history):
    return subprocess.run([CHECKER], input=json.dumps(history), capture_output=True, text=True, timeout=300)


class Site:
    def __init__(self, directory, hosts):
        self.dir, self.hosts, self.processes = directory, hosts, {}
        self.history, self.values, self.stop = [], itertools.count(1000, 1000), threading.Event()

    def start(self, node):
        config = self.dir / self.hosts.addresses[node] / "ramlog.toml"
        with open(config.with_name("log"), "ab") as log:
            command = [*self.hosts.wrapper(node), BINARY, "serve", "--config", config]
            self.processes[node] = subprocess.Popen(command, stderr=log)

    def kill(self, node):
        self.processes[node].kill()
        self.processes[node].wait(60)

    def client(self, node):
        return Client(self.hosts.connect(node, 11211))

    def status(self, node):
        with contextlib.suppress(OSError), self.client(node) as client:
            return json.loads(client.ask(b"cluster status").removeprefix(b"STATUS "))

    def heal(self):
        def is_whole(node):
            # As a service manager would: a node does not start while etcd has no leader.
            if self.processes[node].poll() is not None:
                self.start(node)
            status = self.status(node)
            return status and status["state"] == "ok" and [it["slots"] for it in status["members"]] == [1024] * 4

        for node in NODES:
            self.hosts.drop(node)
            self.processes[node].send_signal(signal.SIGCONT)
        wait_for(lambda: all([is_whole(node) for node in NODES]), "the cluster to be whole", seconds=120, pause=0.1)

    def wait_until_replaced(self, node):
        """Until the others serve every slot without it."""

        def is_replaced():
            status = self.status((node + 1) % 4)
            return status["slots_unavailable"] == 0 and status["members"][node]["state"] == "down"

        wait_for(is_replaced, "the failover", pause=0.05)

    def call(self, client, key, action, request):
        call = {"key": key, "action": action, "reply": None, "start": time.monotonic_ns(), "end": 0}
        self.history.append(call)
        reply = client.say(request.encode() + b"\r\n").decode()
        if reply.endswith("<closed>"):
            raise ConnectionError
        call.update(reply=reply, end=time.monotonic_ns())
        return reply

    def work(self, node, rng):
        tokens = {}
        while not self.stop.wait(0.05):
            with contextlib.suppress(OSError), self.client(node) as client:
                while not self.stop.wait(0.004):
                    key, value = rng.choice(KEYS), next(self.values)
                    token, store = tokens.get(key, 1 << 62), f"{key} 0 0 {len(str(value))}"
                    action, request = rng.choice(
                        [
                            *[("gets", f"gets {key}"), ("incr", f"incr {key} 1")] * 3,
                            *[({"set": value}, f"set {store}\r\n{value}")] * 2,
                            *[({"cas": [token, value]}, f"cas {store} {token}\r\n{value}")] * 2,
                            ("delete", f"delete {key}"),
                        ]
                    )
                    reply = self.call(client, key, action, request)
                    if reply.startswith("VALUE"):
                        tokens[key] = int(reply.split()[4])

    def let_clients_work(self, calls=400):
        enough = len(self.history) + calls
        wait_for(lambda: len(self.history) > enough, "clients to get on")


@pytest.fixture
def site(tmp_path):
    with (
        Hosts(4) as hosts,
        Etcd(tmp_path / "etcd", addresses=hosts.addresses[:3], wrappers=[hosts.wrapper(host) for host in range(3)]),
    ):
        (tmp_path / "hosts").write_text("\n".join(hosts.addresses))
        flags = [*TINY, "-t", 1, "--request-timeout-ms", 2000]
        assert ramlog("cluster", "init", tmp_path / "hosts", "--dir", tmp_path, "--", *flags).returncode == 0
        site = Site(tmp_path, hosts)
        try:
            for node in NODES:
                site.start(node)
            yield site
        finally:
            for node in site.processes:
                site.kill(node)
        assert not any("panicked" in log.read_text() for log in tmp_path.glob("*/log"))


def test_history_is_linearizable_through_partitions_losses_kills_and_pauses(site, rng):
    hosts = site.hosts

    def cut_off(node, only=""):
        hosts.drop(node, only)
        for other in set(NODES) - {node}:
            hosts.drop(other, f"ip saddr {hosts.addresses[node]} {only}")
        site.wait_until_replaced(node)

    def cut_off_from_peers_only(node):
        cut_off(node, "meta l4proto udp")

    def deafen(node):
        hosts.drop(node, "")
        site.wait_until_replaced(node)

    def cut_one_link(node):
        hosts.drop(node, f"ip saddr {hosts.addresses[node - 1]} meta l4proto udp")
        site.let_clients_work(2000)

    def lose_packets(_):
        for node in NODES:
            hosts.drop(node, "numgen random mod 100 < 10")
        site.let_clients_work(1000)

    def kill(node):
        site.kill(node)
        site.wait_until_replaced(node)

    def pause(node):
        site.processes[node].send_signal(signal.SIGSTOP)
        site.wait_until_replaced(node)

    def kill_all(_):
        for node in NODES:
            site.kill(node)
        for node in NODES:
            site.start(node)

    site.heal()
    clients = [threading.Thread(target=site.work, args=[n % 4, random.Random(rng.random())]) for n in range(8)]
    faults = [cut_off, cut_off_from_peers_only, deafen, cut_one_link, lose_packets, kill, pause, kill_all]
    rng.shuffle(faults)
    try:
        for client in clients:
            client.start()
        for fault in faults:
            site.let_clients_work()
            fault(node := rng.choice(NODES))
            print(f"{time.monotonic_ns()}: {fault.__name__} {node}")
            site.let_clients_work()
            site.heal()
    finally:
        site.stop.set()
        for client in clients:
            client.join()
    with site.client(0) as client:
        assert all(site.call(client, key, "gets", f"gets {key}").endswith("END\r\n") for key in KEYS)
    verdict = check(site.history)
    assert verdict.returncode == 0, verdict.stderr[:5000]
    assert sum(call["reply"] == "STORED\r\n" and "cas" in call["action"] for call in site.history) > 10


def test_the_checker_finds_a_stale_read_and_a_double_increment():
    def history(*calls):
        return [
            {"key": "k", "action": a, "reply": r, "start": 2 * n, "end": 2 * n + 1} for n, (a, r) in enumerate(calls)
        ]

    def read(value):
        return "gets", f"VALUE k 0 1 7\r\n{value}\r\nEND\r\n"

    start = [({"set": 1}, "STORED\r\n"), ("incr", None)]
    assert [check(history(*start, read(value))).returncode for value in (1, 2, 3)] == [0, 0, 1]
    assert check(history(start[0], ({"set": 2}, "STORED\r\n"), read(1))).returncode == 1
