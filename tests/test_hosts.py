"""A cluster across hosts, here different loopback addresses: `cluster init`, its scripts, and strangers."""

import json
import os
import shutil
import socket
import subprocess

import pytest
from etcd import Etcd
from harness import BINARY, ROOT, TINY, Cluster, free_ports, ramlog, wait_for

# Takes ssh's arguments, and runs the command in a home directory of that destination.
SSH = """#!/bin/sh
mkdir -p "{homes}/$1" && cd "{homes}/$1" && shift && exec sh -c "$*"
"""


def init(tmp_path, hosts, *flags):
    (tmp_path / "hosts").write_bytes(hosts)
    return ramlog("cluster", "init", tmp_path / "hosts", "--dir", tmp_path / "c", *flags)


def say(host, port, request):
    with socket.create_connection((host, port), timeout=30) as connection:
        connection.sendall(request + b"quit\r\n")
        return connection.makefile("rb").read()


def test_init_then_start_grow_restart_and_stop_over_ssh(tmp_path):
    port, ssh = free_ports(1), tmp_path / "ssh"
    ssh.write_text(SSH.format(homes=tmp_path / "homes"))
    ssh.chmod(0o755)
    env = {**os.environ, "CLUSTER_DIR": str(tmp_path / "c"), "CLUSTER_BINARY": BINARY, "CLUSTER_SSH": str(ssh)}

    def remote(*args):
        done = subprocess.run([ROOT / "cluster/remote", *args], env=env, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def members():
        return json.loads(say("127.0.0.2", port, b"cluster status\r\n").removeprefix(b"STATUS "))["members"]

    hosts = b"# rack, then power\n127.0.0.2 east\nadmin@127.0.0.3 east\n\n127.0.0.4 west\n"
    with Etcd(tmp_path / "etcd") as etcd:
        assert init(tmp_path, hosts, "--etcd", etcd.url, "--", "-p", port, *TINY).returncode == 0
        assert all(path.stat().st_mode & 0o77 == 0 for path in (tmp_path / "c").rglob("*key.pem"))
        try:
            assert "ok: 3 of 3 nodes up" in remote("start")
            assert say("127.0.0.2", port, b"set key 0 0 1\r\nv\r\n") == b"STORED\r\n"
            assert "already running" in remote("start", "127.0.0.2")

            assert init(tmp_path, hosts + b"127.0.0.5 west\n").returncode == 0
            remote("start", "127.0.0.5")
            wait_for(lambda: [member["slots"] for member in members()] == [1024] * 4, "its share")
            assert [member["zone"] for member in members()] == ["east", "east", "west", "west"]
            remote("restart")
            assert min(member["incarnation"] for member in members()) > 4
            assert say("127.0.0.5", port, b"get key\r\n") == b"VALUE key 0 1\r\nv\r\nEND\r\n"

            west = {f"master-{member['incarnation']}" for member in members() if member["zone"] == "west"}
            held = {path.name.split(".")[0] for path in tmp_path.glob("homes/*127.0.0.[23]/ramlog/*/data/replicas/*")}
            assert west <= held
        finally:
            assert remote("stop").count("has stopped") >= 3


@pytest.mark.parametrize(
    ("hosts", "message"),
    [
        (b"127.0.0.2\n", "at least two"),
        (b"127.0.0.2\n127.0.0.2:11211\n", "line 2: 127.0.0.2:11211 is listed twice"),
        (b"127.0.0.2 a b\n127.0.0.3\n", "line 1: `127.0.0.2 a b` has too many words"),
        (b"127.0.0.2\n-oProxyCommand=x\n", "line 2: `-oProxyCommand=x` is no host"),
        (b"127.0.0.2\n0.0.0.0\n", "expected an address that other nodes can reach"),
    ],
)
def test_a_bad_list_is_refused_with_its_line_and_nothing_is_written(tmp_path, hosts, message):
    assert message in init(tmp_path, hosts).stderr
    assert not (tmp_path / "c").exists()


def test_a_list_saved_on_windows_reads_the_same(tmp_path):
    assert init(tmp_path, "  127.0.0.2:7000\teast \r\n[::1]\r\n".encode("utf-16")).returncode == 0
    assert (tmp_path / "c/nodes").read_text() == "127.0.0.2-7000 127.0.0.2 127.0.0.2:7000\n__1 ::1 [::1]:11211\n"


def test_a_node_without_the_clusters_certificate_is_turned_away(tmp_path):
    with Cluster(tmp_path / "ours", *TINY) as cluster, Cluster(tmp_path / "theirs", *TINY, nodes=2) as other:
        other.up().stop()
        cluster.up().kill(3)
        cluster.wait_until_settled()
        serve = ["serve", "--config", cluster.node_dir(3) / "ramlog.toml"]
        for name in ("node.pem", "node-key.pem"):
            shutil.copy(other.node_dir(0) / name, cluster.node_dir(3))
        assert "is not a valid certificate from the cluster's authority" in ramlog(*serve).stderr
        shutil.copy(other.node_dir(0) / "ca.pem", cluster.node_dir(3))
        assert "valid certificates from the same cluster's authority" in ramlog(*serve).stderr
        wait_for(lambda: f"turned away the peer at 127.0.0.1:{cluster.ports[3]}" in cluster.log(0), "the log line")
        assert [member["state"] for member in cluster.status()["members"]] == ["up", "up", "up", "down"]
