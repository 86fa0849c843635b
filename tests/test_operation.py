"""Running a cluster: its status, its scripts, its certificates and its directories."""

import json
import os
import subprocess
import sys

from harness import BINARY, ROOT, Client, Cluster, free_ports, is_listening, ramlog, wait_for


def status(port, *flags):
    return ramlog("cluster", "status", "--server", f"127.0.0.1:{port}", *flags)


def test_status_shows_a_dead_node(tmp_path):
    with Cluster(tmp_path, "-m", 64) as cluster:
        cluster.up().kill(2)
        cluster.wait_until_settled()
        report = json.loads(status(cluster.ports[0], "--json").stdout)
        assert [member["state"] for member in report["members"]] == ["up", "up", "down", "up"]
        assert sum(member["slots"] for member in report["members"]) == report["slots"] == 4096
        assert "3 of 4 nodes up" in status(cluster.ports[1]).stdout
        assert "no answer from" in status(cluster.ports[2]).stderr


def test_a_directory_in_use_is_named(tmp_path):
    with Cluster(tmp_path, "-m", 64, nodes=2) as cluster:
        cluster.up()
        again = ramlog("serve", "--config", cluster.node_dir(0) / "ramlog.toml")
        assert f"{cluster.node_dir(0)} is in use by another ramlog process" in again.stderr
        assert f"{tmp_path} is in use" in ramlog("cluster", "up", "--dir", tmp_path).stderr
        assert int((cluster.node_dir(0) / "ramlog.pid").read_text()) == cluster.pids[0]
        with cluster.client() as client:
            assert client.set(b"still", b"there") == b"STORED"


def test_the_example_for_a_member_joins(tmp_path):
    with Cluster(tmp_path, "-m", 64, nodes=2) as cluster:
        cluster.up().kill(1)
        example = (ROOT / "config/member.toml").read_text().replace("11212", str(cluster.ports[1]))
        (cluster.node_dir(1) / "ramlog.toml").write_text(example)
        cluster.start(1)
        cluster.wait_until_settled(replicated=False)
        assert cluster.stats(1, "cluster")["slots_owned"] + cluster.stats(0, "cluster")["slots_owned"] == 4096


def test_the_launch_scripts(tmp_path):
    port = free_ports(3)

    def script(name, *args):
        variables = os.environ | {"CLUSTER_BINARY": BINARY, "CLUSTER_DIR": str(tmp_path / "a cluster")}
        done = subprocess.run([ROOT / "cluster" / name, *map(str, args)], env=variables, stdout=sys.stderr, timeout=120)
        return done.returncode

    def nodes_up():
        return json.loads(status(port, "--json").stdout)["nodes_up"]

    try:
        assert script("start", "--nodes", 3, "--port", port, "-m", 64) == 0
        with Client(port) as client:
            assert client.set(b"key", b"value") == b"STORED"
            assert script("kill", 1) == 0
            wait_for(lambda: nodes_up() == 2, "the death to be noticed")
            assert script("restart", 1) == script("restart", 2) == 0
            wait_for(lambda: nodes_up() == 3, "the nodes to rejoin")
            assert client.get(b"key") == b"value"
        assert script("kill", 7) == 1
    finally:
        assert script("stop") == 0
    assert not any(is_listening(port + node) for node in range(3))
