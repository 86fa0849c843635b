"""Metrics, health checks, the status page and the log."""

import json
import os
import re
import socket
import subprocess

from harness import ROOT, TINY, Cluster, Durable, bench, free_ports, http, wait_for


def metrics(port):
    status, text = http(port, "/metrics")
    checked = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert (status, checked.returncode) == (200, 0), checked.stdout + checked.stderr
    samples = dict(line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    assert all(name.startswith("ramlog_") for name in samples)
    return {name.removeprefix("ramlog_"): float(value) for name, value in samples.items()}


def render(port, profile):
    """The page's document, once its script has run."""
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --virtual-time-budget=3000 --dump-dom"
    command = ["chromium", *flags.split(), f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"http://127.0.0.1:{port}/"]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def test_a_lone_nodes_metrics_follow_what_it_does(tmp_path):
    port = free_ports(1)
    with Durable(tmp_path / "data", *TINY, "--when-full", "spill", "--http", port) as node:
        bench(node.start().ports, "--workload", "fill", "--keys", 6000, "--value-size", 2000)
        bench(node.ports, "--workload", "check", "--keys", 6010)
        seen = metrics(port)
        assert (seen['requests_total{command="set"}'], seen['requests_total{command="get"}']) == (6000, 6010)
        assert (seen["items"], seen["get_misses_total"], seen["request_duration_seconds_count"]) == (6000, 10, 12010)
        assert seen["fsync_duration_seconds_count"] > 0 and seen["tier_misses_total"] > 0
        assert seen["cleaner_write_cost"] >= 1 and 0 < seen["memory_live_bytes"] < seen["memory_limit_bytes"]
        assert (http(port, "/healthz"), http(port, "/readyz")) == ((200, "ok\n"), (200, "ready\n"))
        assert (http(port, "/../Cargo.toml")[0], http(port, "/", "POST")[0]) == (404, 405)


def test_the_page_and_the_metrics_show_a_killed_node_as_down(tmp_path):
    with Cluster(tmp_path / "cluster", "-m", 64, "--zone", "<b>east</b>") as cluster:
        port = cluster.up().ports[0] + 1000
        bench(cluster.ports, "--workload", "fill", "--keys", 1000)
        cluster.kill(2)
        cluster.wait_until_settled()
        seen = metrics(port)
        assert (seen["cluster_nodes_up"], seen["cluster_nodes_down"], seen["ready"]) == (3, 1, 1)
        assert seen["replication_duration_seconds_count"] > 0 and seen["recoveries_total"] > 0
        assert set(re.findall(r"ramlog_(\w+)", (ROOT / "config/alerts.yml").read_text())) <= {
            name.split("{")[0] for name in seen
        }

        page = render(port, tmp_path / "profile")
        states = re.findall(r'(node-\d)</td><td><span class="badge[ \w]*">(\w+)<', page)
        assert states == [("node-0", "up"), ("node-1", "up"), ("node-2", "down"), ("node-3", "up")]
        assert "&lt;b&gt;east" in page and 'title="segment ' in page and 'class="settled"' in page and "<path" in page
        assert not any(
            "//" in re.sub(r"(?m)^\s*// .*", "", http(port, path)[1]) for path in ["/", "/page.js", "/page.css"]
        )

        cluster.kill(1, 3)
        wait_for(lambda: http(port, "/readyz") == (503, "some slots are not served\n"), "the node to be unready")
        assert http(port, "/healthz")[0] == 200


def test_a_cluster_starts_although_an_http_port_is_taken(tmp_path):
    with Cluster(tmp_path, "-m", 64, nodes=2) as cluster:
        with socket.create_server(("127.0.0.1", cluster.ports[1] + 1000)):
            cluster.up().stop()
        assert http(cluster.up().ports[1] + 1000, "/healthz")[0] == 200
        wait_for(lambda: cluster.readiness(1)[0] == 200, "the node to have recovered its slots")


def test_promtool_accepts_the_rules():
    subprocess.run(["promtool", "check", "rules", ROOT / "config/alerts.yml"], check=True)


def test_the_log_as_json_says_where_the_data_is_and_what_is_promised(tmp_path):
    with Durable(tmp_path / "data", "-m", 64, "--log-format", "json") as node:
        lines = list(map(json.loads, node.start().stop().log().splitlines()))
    assert all(line["level"] in ("INFO", "WARN") and line["timestamp"] for line in lines)
    said = [line["message"] for line in lines]
    assert f"data is kept in {node.dir}" in said and any("sync: a write is answered after" in line for line in said)


def test_systemd_is_told_once_the_node_listens(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, Durable(tmp_path / "data", "-m", 64) as node:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)
        node.start(wrapper=["env", f"NOTIFY_SOCKET={tmp_path / 'notify'}"])
        assert systemd.recv(100).split() == [b"READY=1"] and node.stats("")["pid"] == node.process.pid
        node.stop()
        assert systemd.recv(100).split() == [b"STOPPING=1"]
