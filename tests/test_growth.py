"""Nodes join, drain and restart while clients of the others go on, with no error."""

import contextlib
import signal

import pytest
from harness import TINY, Client, Cluster, bench, free_ports, ramlog, repeating, set_request, wait_for
from workload import Workload

KEYS = [b"counter%d" % n for n in range(100)]


@contextlib.contextmanager
def counting(port):
    replies = []

    def count():
        replies.append(client.say(b"".join(b"incr %s 1\r\n" % key for key in KEYS)))

    with Client(port) as client:
        client.say(b"".join(set_request(key, b"0") for key in KEYS))
        with repeating(count):
            yield
        for number, reply in enumerate(replies, 1):
            assert reply == b"%d\r\n" % number * len(KEYS)
        assert client.get_many(KEYS) == [(key, b"%d" % len(replies)) for key in KEYS]


@pytest.fixture
def filled(tmp_path, rng):
    with Cluster(tmp_path, *TINY, "-t", 2) as cluster:
        workload = Workload(rng)
        with cluster.up().client() as client:
            for _ in range(100):
                workload.write_batch(client)
        yield cluster, workload
        cluster.wait_until_settled(replicated=False)
        with cluster.client() as client:
            workload.verify(client)


def drain(cluster, node, *flags):
    return ramlog("cluster", "drain", "--server", f"127.0.0.1:{cluster.ports[node]}", *flags)


def test_a_rolling_restart_loses_no_request_on_the_other_nodes(filled):
    cluster, workload = filled
    for node in range(4):
        other = cluster.ports[(node + 1) % 4]
        with counting(other), workload.running(other):
            cluster.terminate(node)
            cluster.start(node)
            cluster.wait_until_balanced()


def test_a_node_that_rejoins_late_gets_its_share_by_migration(filled):
    cluster, workload = filled
    with counting(cluster.ports[0]), workload.running(cluster.ports[1]):
        cluster.kill(3)
        cluster.wait_until_settled()
        cluster.start(3)
        cluster.wait_until_balanced()
    assert cluster.stats(3, "cluster")["migrations"] >= 4
    with cluster.client() as client:
        items = len(client.get_many(workload.keys + KEYS))
    wait_for(lambda: sum(cluster.stats(node)["curr_items"] for node in range(4)) == items, "moved items to go")
    cluster.kill_all()
    cluster.up()


def test_a_new_node_joins_by_starting_with_the_clusters_certificates(filled, tmp_path):
    cluster, _ = filled
    port, home = free_ports(1), cluster.node_dir(4)
    home.mkdir()
    for path in cluster.node_dir(0).glob("*.pem"):
        (home / path.name).write_bytes(path.read_bytes())
    settings = (
        f'port = {port}\ndata_dir = "."\nmetadata_file = "../metadata"\nmemory_limit = 8\nsegment_size = "128k"\n'
    )
    (home / "ramlog.toml").write_text(settings)
    cluster.ports.append(port)
    with counting(cluster.ports[0]):
        cluster.start(4)
        cluster.wait_until_balanced()


def test_a_drained_node_is_safe_to_stop_and_the_last_two_cannot_be_drained(filled):
    cluster, workload = filled
    with counting(cluster.ports[0]), workload.running(cluster.ports[1]):
        for node in (3, 2):
            assert "safe to stop" in drain(cluster, node).stdout
            assert cluster.stats(node, "cluster")["slots_owned"] == 0
            cluster.kill(node)
            for path in (cluster.node_dir(node) / "replicas").iterdir():
                path.unlink()
            cluster.wait_until_settled(replicated=False)
    assert [member["name"] for member in cluster.status()["members"]] == ["node-0", "node-1"]
    assert "a cluster needs 2 nodes" in drain(cluster, 1).stderr
    cluster.kill(1)
    cluster.start(1)


@pytest.mark.parametrize("victim", ["donor", "taker"])
def test_either_side_is_killed_in_mid_migration(filled, victim):
    cluster, workload = filled
    cluster.kill(3)
    cluster.wait_until_settled()
    with workload.running(cluster.ports[0]):
        cluster.start(3)
        wait_for(lambda: "slots of node-2" in cluster.log(3), "a move", pause=0)
        cluster.signal(3, signal.SIGSTOP)
        cluster.kill(2 if victim == "donor" else 3)
        if victim == "donor":
            cluster.signal(3, signal.SIGCONT)
        cluster.wait_until_balanced()


def test_large_values_and_collections_move_and_are_recovered_on_demand(tmp_path):
    values = {b"large%d" % n: b"%d;" % n * 300_000 for n in range(10, 60)}
    trees = [b"tree%d" % n for n in range(24)]
    with Cluster(tmp_path, "-m", 256, nodes=3) as cluster, cluster.up().client(0) as client:
        for key, value in values.items():
            assert client.set(key, value) == b"STORED"
        insert = b"bop insert %s %d 1000 create 0 0 5000\r\n" + b"e" * 1000 + b"\r\n"
        for tree in trees:
            client.say(b"".join(insert % (tree, n) for n in range(1500)))

        def verify():
            assert dict(client.get_many(list(values))) == values
            assert {client.ask(b"bop count %s 0..9999" % tree) for tree in trees} == {b"COUNT=1500"}

        cluster.kill(2)
        verify()
        cluster.wait_until_settled(replicated=False)
        cluster.start(2)
        wait_for(lambda: verify() or cluster.stats(2, "cluster")["slots_owned"] == 1365, "its share")
        cluster.wait_until_balanced()
        verify()


def test_status_warns_of_too_little_room_and_a_drain_that_cannot_end_says_so(tmp_path):
    load = ["--value-size", 1000, "--keys", 18_000]
    with Cluster(tmp_path, *TINY, nodes=3) as cluster:
        status = ["cluster", "status", "--server", f"127.0.0.1:{cluster.up().ports[0]}"]
        assert "warning" not in ramlog(*status).stdout
        assert not bench(cluster.ports, "--workload", "fill", *load)["errors"]
        wait_for(lambda: "the survivors could not hold its data" in ramlog(*status).stdout, "the warning")
        assert "is not drained" in drain(cluster, 2, "--patience", 2).stderr
        assert "has no room" in ramlog(*status).stdout
        result = bench(cluster.ports, "--workload", "check", *load)
        assert (result["misses"], result["errors"]) == (0, 0)
