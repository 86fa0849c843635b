"""Real etcd members."""

import base64
import json
import os
import shutil
import subprocess

from harness import free_ports, wait_for


class Etcd:
    """On loopback, or at `addresses`, where `wrappers` start each member."""

    def __init__(self, directory, members=1, flags=(), scheme="http", addresses=None, wrappers=None, host="127.0.0.1"):
        self.dir, self.flags, self.control_flags = directory, flags, []
        self.wrappers = wrappers or [[]] * members
        if addresses:
            places = [(address, 2379) for address in addresses]
        else:
            first = free_ports(2 * members)
            places = [(host, first + 2 * member) for member in range(members)]
        self.urls = [f"{scheme}://{host}:{port}" for host, port in places]
        self.peers = [f"http://{host}:{port + 1}" for host, port in places]
        self.url, self.processes = ",".join(self.urls), {}

    def __enter__(self):
        self.dir.mkdir()
        try:
            self.start(*range(len(self.urls)))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill(*self.processes)

    def start(self, *members):
        everyone = ",".join(f"m{number}={peer}" for number, peer in enumerate(self.peers))
        for member in members:
            url, peer = self.urls[member], self.peers[member]
            command = ["etcd", "--name", f"m{member}", "--data-dir", self.dir / f"m{member}", *self.flags]
            command += ["--listen-client-urls", url, "--advertise-client-urls", url, "--listen-peer-urls", peer]
            command += ["--initial-advertise-peer-urls", peer, "--initial-cluster", everyone]
            with open(self.dir / f"m{member}.log", "ab") as log:
                self.processes[member] = subprocess.Popen([*self.wrappers[member], *command], stderr=log, env=ENV)
        wait_for(lambda: self.run("get", "x", member=members[0]).returncode == 0, "etcd to start")

    def kill(self, *members):
        for process in map(self.processes.pop, members):
            process.kill()
            process.wait(60)

    def rebuild(self, snapshot=None):
        """Replaces a lone member by an empty one, or by one from a file of `etcdctl snapshot save`."""
        self.kill(*self.processes)
        shutil.rmtree(self.dir / "m0")
        if snapshot:
            command = ["etcdctl", "snapshot", "restore", snapshot, "--name", "m0", "--data-dir", self.dir / "m0"]
            command += ["--initial-cluster", f"m0={self.peers[0]}", "--initial-advertise-peer-urls", self.peers[0]]
            subprocess.run(command, check=True, capture_output=True, timeout=60, env=ENV)
        self.start(0)

    def stored_map(self):
        """The key and the value of the only cluster's map."""
        (pair,) = json.loads(self.control("get", "--prefix", "/ramlog/", "-w", "json"))["kvs"]
        return base64.b64decode(pair["key"]).decode(), base64.b64decode(pair["value"]).decode()

    def run(self, *args, member=None):
        member = min(self.processes) if member is None else member
        command = ["etcdctl", "--endpoints", self.urls[member], "--command-timeout", "1s", *self.control_flags, *args]
        return subprocess.run([*self.wrappers[member], *command], capture_output=True, text=True, timeout=30, env=ENV)

    def control(self, *args):
        done = self.run("--command-timeout", "10s", *args)
        assert done.returncode == 0, done.stderr
        return done.stdout


# No proxy may come between, and Debian's etcd wants to be told that arm64 is meant.
ENV = {"PATH": os.environ["PATH"], "ETCDCTL_API": "3", "ETCD_UNSUPPORTED_ARCH": "arm64"}
