"""`ok` means that the next failure would be survived, and every way of asking gives the same causes."""

import json
import subprocess
from pathlib import Path

import pytest
from etcd import Etcd
from harness import BINARY, ROOT, TINY, Cluster, http, ramlog, wait_for
from workload import Workload


def status_command(cluster, *flags):
    return ramlog("cluster", "status", "--server", f"127.0.0.1:{cluster.ports[0]}", *flags)


def wait_for_causes(cluster, *kinds):
    """Until all nodes give the same causes, of just these kinds. Returns them as sentences."""

    def agreed():
        statuses = [cluster.status(node) for node in cluster.pids]
        is_same = all(status["causes"] == statuses[0]["causes"] for status in statuses)
        return is_same and {cause["cause"] for cause in statuses[0]["causes"]} == set(kinds) and statuses[0]

    status = wait_for(agreed, f"the causes {kinds}")
    assert status["state"] != "ok" and all(cause["remedy"] for cause in status["causes"])
    return "\n".join(status["problems"])


def assert_all_name(cluster, kind, words):
    port = cluster.ports[1] + 1000
    assert words in status_command(cluster).stdout and status_command(cluster, "--check").returncode == 3
    assert words in http(port, "/readyz?verbose")[1]
    assert words in " ".join(json.loads(http(port, "/status.json")[1])["cluster"]["problems"])
    assert kind in cluster.stats(1, "cluster")["causes"].split(",")
    metrics = http(port, "/metrics")[1].splitlines()
    assert {f'ramlog_cluster_problem{{cause="{kind}"}} 1', "ramlog_cluster_degraded 1"} <= set(metrics)


def test_an_etcd_that_is_dead_or_full_although_another_endpoint_works(tmp_path):
    flags = ["--quota-backend-bytes", str(1 << 20)]
    with (
        Etcd(tmp_path / "etcd", flags=flags) as etcd,
        Etcd(tmp_path / "unrelated") as unrelated,
        Cluster(tmp_path / "c", *TINY, "--etcd", f"{etcd.url},{unrelated.url}") as cluster,
    ):
        cluster.up().wait_until_ok()
        etcd.kill(0)
        assert "Connection refused" in wait_for_causes(cluster, "metadata_store")
        cluster.wait_for_stats(metadata_store="unreachable")
        assert_all_name(cluster, "metadata_store", "the metadata store cannot be used")
        assert "ramlog_metadata_store_ok 0" in http(cluster.ports[0] + 1000, "/metrics")[1]
        etcd.start(0)
        cluster.wait_until_ok()

        wait_for(lambda: "space exceeded" in etcd.run("put", "ballast", "x" * 100_000).stderr, "etcd's quota")
        cluster.wait_for_stats(state="degraded", metadata_store="full")
        assert_all_name(cluster, "metadata_store", "etcdctl alarm disarm")
        cluster.kill(3)
        cluster.start(3)
        wait_for(lambda: "etcdctl alarm disarm" in cluster.readiness(3)[1], "the starting node to say why it waits")
        revision = json.loads(etcd.control("del", "ballast", "-w", "json"))["header"]["revision"]
        for command in (f"compact {revision} --physical", "defrag", "alarm disarm"):
            etcd.control(*command.split())
        cluster.wait_until_ok()


def test_masters_that_wait_for_the_store_to_record_an_epoch(tmp_path):
    with Etcd(tmp_path / "etcd") as etcd, Cluster(tmp_path / "c", *TINY, "--etcd", etcd.url, nodes=3) as cluster:
        cluster.up().wait_until_ok()
        etcd.kill(0)
        cluster.kill(2)
        wait_for(lambda: "unrecorded_epoch" in cluster.stats(0, "cluster")["causes"], "the wait to be named")
        assert status_command(cluster, "--check").returncode == 4


def test_a_full_disk(tmp_path, rng):
    """On a small file system, in a mount namespace that only one node sees."""
    with Cluster(tmp_path, *TINY) as cluster:
        workload = Workload(rng, keys=500)
        cluster.up().wait_until_ok().kill(3)
        replicas = cluster.node_dir(3) / "replicas"
        mount = f'mount -t tmpfs -o size=16m none "{replicas}" && exec "$@"'
        cluster.wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
        cluster.start(3)
        cluster.wait_until_ok().wait_until_balanced()

        ballast = Path(f"/proc/{cluster.pids[3]}/root{replicas}/ballast")
        with pytest.raises(OSError, match="No space"):
            ballast.write_bytes(bytes(17 << 20))
        assert "the disk of node-3 is full" in wait_for_causes(cluster, "disk")
        assert_all_name(cluster, "disk", "give it more space")
        ballast.unlink()
        workload.overwrite_and_verify(cluster.wait_until_ok())


def test_a_script_gets_an_exit_status_and_can_wait(tmp_path):
    with Cluster(tmp_path, *TINY, nodes=3) as cluster:
        cluster.up()
        assert status_command(cluster, "--wait").returncode == 0
        cluster.kill(2)
        assert status_command(cluster, "--check").returncode in (3, 4)
        wait_for_causes(cluster, "too_few_nodes", "missing_replicas")
        assert_all_name(cluster, "missing_replicas", "fewer than 2 replicas")
        assert cluster.readiness(0) == (200, "ready\n")
        assert [status_command(cluster, *flags).returncode for flags in ([], ["--json"], ["--wait", 0])] == [0, 0, 3]

        command = [BINARY, "cluster", "status", "--server", f"127.0.0.1:{cluster.ports[2]}", "--wait", "60"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as waiting:
            cluster.start(2)
            assert waiting.communicate()[0].startswith("ok: 3 of 3 nodes up") and waiting.returncode == 0


def test_a_node_that_is_more_open_than_the_others_is_warned_of(tmp_path):
    users = tmp_path / "users"
    users.write_text("app:secret\n")
    with Cluster(tmp_path / "c", *TINY, "-Y", users, nodes=3) as cluster:
        cluster.up().kill(0)
        lines = cluster.config(0).read_text().splitlines(keepends=True)
        cluster.config(0).write_text("".join(line for line in lines if not line.startswith("auth_file")))
        cluster.start(0)
        wait_for(lambda: "ramlog_cluster_open_nodes 1" in http(cluster.ports[1] + 1000, "/metrics")[1], "the metric")
        warning = "warning: node-0 is more open than other nodes: it serves every key without a password"
        wait_for(lambda: warning in status_command(cluster).stdout, "the warning")


@pytest.mark.parametrize(
    ("series", "alert"),
    [
        ("ramlog_metadata_store_ok", "RamlogMetadataStore"),
        ('ramlog_cluster_problem{cause="disk"}', "RamlogDiskFullOrFailing"),
        ('ramlog_cluster_problem{cause="stuck_slots"}', "RamlogSlotsStuck"),
        ('ramlog_cluster_problem{cause="unrecorded_epoch"}', "RamlogMasterWaits"),
        ('ramlog_cluster_problem{cause="missing_replicas"}', "RamlogShortOfReplicas"),
        ("ramlog_cluster_degraded", "RamlogClusterNotOk"),
        ("ramlog_cluster_open_nodes", "RamlogOpenNode"),
    ],
)
def test_each_cause_fires_an_alert(tmp_path, series, alert):
    good, bad = (1, 0) if series.endswith("_ok") else (0, 1)
    firing = f'count(ALERTS{{alertname="{alert}", alertstate="firing"}}) or vector(0)'
    checks = [
        {"expr": firing, "eval_time": time, "exp_samples": [{"labels": "{}", "value": count}]}
        for time, count in (("19m", 0), ("39m", 1))
    ]
    test = {"interval": "1m", "input_series": [{"series": series, "values": f"{good}x19 {bad}x19"}]}
    rules = {"rule_files": [str(ROOT / "config/alerts.yml")], "tests": [test | {"promql_expr_test": checks}]}
    (tmp_path / "test.yml").write_text(json.dumps(rules))
    subprocess.run(["promtool", "test", "rules", tmp_path / "test.yml"], check=True)
