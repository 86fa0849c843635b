"""Hosts on one machine: a network namespace for each, joined by a bridge in one more."""

import ctypes
import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

CLONE_NEWNET = 0x40000000


def run(*command, **options):
    subprocess.run(command, check=True, timeout=30, **options)


class Hosts:
    def __init__(self, count):
        self.names = [f"ramlog-{os.getpid()}-{host}" for host in [*range(count), "hub"]]
        self.addresses = [f"10.77.0.{host + 1}" for host in range(count)]
        self.made = []

    def __enter__(self):
        try:
            self.build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for name in self.made:
            run("ip", "netns", "delete", name)

    def build(self):
        for name in self.names:
            made = subprocess.run(["ip", "netns", "add", name], capture_output=True, text=True)
            if made.returncode and not os.environ.get("RAMLOG_TEST_NEED_NAMESPACES"):
                pytest.skip(f"DID NOT RUN, since network namespaces are not permitted: {made.stderr.strip()}")
            assert made.returncode == 0, made.stderr
            self.made.append(name)
        hub = ["ip", "-n", self.names[-1], "link"]
        run(*hub, "add", "bridge0", "up", "type", "bridge")
        for host, address in enumerate(self.addresses):
            own, port = ["ip", "-n", self.names[host]], f"port{host}"
            run(*hub, "add", port, "type", "veth", "peer", "eth0", "netns", self.names[host])
            run(*hub, "set", port, "master", "bridge0", "up")
            run(*own, "address", "add", f"{address}/24", "dev", "eth0")
            for link in ("lo", "eth0"):
                run(*own, "link", "set", link, "up")

    def wrapper(self, host):
        return ["ip", "netns", "exec", self.names[host]]

    def drop(self, host, *matches):
        """From now on, the host drops just those incoming packets that fit one of the nftables `matches`."""
        rules = "".join(f"iifname eth0 {match} drop\n" for match in matches)
        table = f"flush ruleset\ntable ip faults {{\nchain in {{\ntype filter hook input priority 0\n{rules}}}\n}}\n"
        run(*self.wrapper(host), "nft", "-f", "-", input=table, text=True)

    def connect(self, host, port):
        """From the host itself, so that a client still reaches a node that is cut off."""

        def inside():
            with open(f"/run/netns/{self.names[host]}") as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) == 0
            return socket.create_connection((self.addresses[host], port), timeout=30)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(inside).result()
