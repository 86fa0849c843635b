"""Nodes are killed and frozen under load, after heavy cleaning. Nothing acknowledged is lost."""

import contextlib
import signal

import pytest
from harness import Cluster, ServerError, bench, set_request, wait_for
from pymemcache.client.base import Client as Memcache
from pymemcache.exceptions import MemcacheServerError
from workload import Workload

# Memory is tight enough for compaction, and three nodes can still hold what four did.
CLEANING = ["-m", "4", "--segment-size", "128k"]


@pytest.fixture
def cleaned(tmp_path, rng, request):
    with Cluster(tmp_path, *CLEANING, *getattr(request, "param", [])) as cluster:
        cluster.up()
        workload = Workload(rng, keys=9000)
        workload.clean_heavily(cluster)
        yield cluster, workload


def verify(cluster, workload, replicated=True):
    cluster.wait_until_settled(replicated)
    with cluster.client() as client:
        workload.verify(client)


def test_each_master_in_turn_is_killed_and_rejoins(cleaned):
    cluster, workload = cleaned
    for node in (0, 1, 2, 3):
        with workload.running(cluster.ports[(node + 1) % 4]):
            cluster.kill(node)
            cluster.wait_until_settled(replicated=False)
        verify(cluster, workload)
        cluster.start(node)
        verify(cluster, workload)
    assert sum(cluster.stats(node, "cluster")["slots_owned"] for node in range(4)) == 4096


def test_a_recovery_is_split_over_all_survivors(cleaned):
    cluster, workload = cleaned
    dead = list(cluster.replicas(3).values())[-1][0].name.split(".")[0]
    cluster.kill(3)
    verify(cluster, workload)
    for node in range(3):
        assert cluster.stats(node, "cluster")["recoveries"] >= 1
        assert cluster.stats(node, "cluster")["slots_owned"] in (1365, 1366)
    wait_for(lambda: not list(cluster.dir.glob(f"node-[012]/replicas/{dead}.*")), "its replicas to be freed")


def test_a_master_and_a_backup_of_its_head_are_killed_together(cleaned):
    cluster, workload = cleaned
    with workload.running(cluster.ports[0]):
        head = list(cluster.replicas(3).values())[-1]
        backup = max(int(path.parent.parent.name.removeprefix("node-")) for path in head) or 1
        cluster.kill(3, backup)
        cluster.wait_until_settled(replicated=False)
    verify(cluster, workload, replicated=False)
    assert cluster.stats(0, "cluster")["state"] == "degraded"
    cluster.start(3, backup)
    verify(cluster, workload)


def test_a_recovering_master_is_killed_in_mid_recovery(cleaned):
    cluster, workload = cleaned

    def catch_in_the_act(dead, recovering):
        before = len(cluster.log(recovering))
        cluster.kill(dead)
        wait_for(lambda: "recovering" in cluster.log(recovering)[before:], "the recovery to begin", pause=0)
        cluster.kill(recovering)
        return "recovered" not in cluster.log(recovering)[before:]

    # A recovery this small can slip through between two looks at the log.
    for _ in range(10):
        dead, recovering = sorted(range(4), key=lambda node: cluster.stats(node, "cluster")["slots_owned"])[::-3]
        caught = catch_in_the_act(dead, recovering)
        verify(cluster, workload, replicated=False)
        cluster.start(dead, recovering)
        verify(cluster, workload)
        if caught:
            return
    pytest.fail("no recovery was caught under way")


@pytest.mark.parametrize("cleaned", [[], ["--backup-fsync"]], indirect=True, ids=["buffered", "fsync"])
def test_everything_is_killed_at_once(cleaned):
    cluster, workload = cleaned
    with workload.running(cluster.ports[0]):
        cluster.kill_all()
    with cluster.up().client() as client:
        workload.verify(client)

    # By hand this time, and read before the cluster can be whole: an error is right, a miss is not.
    with workload.running(cluster.ports[1]):
        cluster.kill_all()
    cluster.start(0, 1, 2, 3)
    with cluster.client() as client, contextlib.suppress(ServerError):
        workload.verify(client)
    verify(cluster, workload)


def test_a_cold_start_goes_on_without_a_node_that_stays_away(cleaned):
    cluster, workload = cleaned
    cluster.kill_all()
    cluster.start(0, 1, 3)
    verify(cluster, workload)


def test_a_restarted_backup_brings_back_no_deleted_key(cleaned):
    cluster, workload = cleaned
    cluster.kill(1)
    with workload.running(cluster.ports[0]):
        cluster.wait_until_settled()
        cluster.start(1)
    cluster.kill(2)
    verify(cluster, workload)


@pytest.mark.parametrize("cleaned", [["--durability", "async"]], indirect=True)
def test_a_clean_stop_loses_nothing_in_async_mode(cleaned):
    cluster, workload = cleaned
    with workload.running(cluster.ports[0]):
        cluster.stop()
    assert not any("may be lost" in cluster.log(node) for node in range(4))
    verify(cluster.up(), workload)
    with workload.running(cluster.ports[0]):
        cluster.signal(2, signal.SIGTERM)
        wait_for(lambda: cluster.log(2).count("stopped") == 2, "the node to stop")
        cluster.kill(2)
    verify(cluster, workload)


@pytest.mark.parametrize("durability", ["sync", "async"])
def test_a_frozen_and_thawed_master_answers_nothing_stale(tmp_path, durability):
    keys = [b"key%d" % n for n in range(200)]
    with Cluster(tmp_path, "-m", 64, "--durability", durability) as cluster:
        cluster.up()
        with cluster.client(0) as client:
            client.say(b"".join(set_request(key, b"old") for key in keys))
            readers = [cluster.client(3) for _ in keys]
            assert all(reader.get(key) == b"old" for reader, key in zip(readers, keys, strict=True))
            cluster.signal(3, signal.SIGSTOP)
            wait_for(
                lambda: client.stats("cluster")["recoveries"] and not client.stats("cluster")["slots_unavailable"],
                "the failover",
            )
            assert client.say(b"".join(set_request(key, b"new") for key in keys)) == b"STORED\r\n" * len(keys)

            # These wait in its sockets, to be the first thing that it sees.
            for reader, key in zip(readers, keys, strict=True):
                reader.send(b"get %s\r\n" % key)
            cluster.signal(3, signal.SIGCONT)
            for reader, key in zip(readers, keys, strict=True):
                with reader:
                    assert reader.values() == [(key, b"new")]
        cluster.wait_until_settled()
        assert not any("node-0 does not answer" in cluster.log(node) for node in range(4))


def test_forwarded_writes_take_effect_exactly_once_through_two_kills(tmp_path):
    keys = [b"counter%d" % n for n in range(40)]
    with Cluster(tmp_path, "-m", 64) as cluster, cluster.up().client(0) as client:
        client.say(b"".join(set_request(key, b"0") for key in keys))
        counts = dict.fromkeys(keys, 0)
        for victim in (None, 3, None, 2, None):
            client.send(b"".join(b"incr %s 1\r\n" % key for key in keys) * 200)
            for number, key in enumerate(keys * 200):
                if victim and number == 1000:
                    cluster.kill(victim)
                counts[key] += 1
                assert client.line() == b"%d" % counts[key]
        wait_for(lambda: not any(cluster.stats(node, "log")["completion_bytes"] for node in (0, 1)), "records to go")


def test_a_flush_follows_its_slots(tmp_path):
    old, new = ([b"%s%d" % (prefix, n) for n in range(300)] for prefix in (b"old", b"new"))
    with Cluster(tmp_path, "-m", 64) as cluster:
        with cluster.up().client(0) as client:
            client.say(b"".join(set_request(key, b"v") for key in old))
            cluster.kill(3)
            assert client.ask(b"flush_all") == b"OK"
            assert b"ERROR" not in client.say(b"".join(set_request(key, b"v") for key in new))
        cluster.kill_all()
        with cluster.up().client() as client:
            assert [key for key, _ in client.get_many(old + new)] == new


def test_pymemcache_works_through_a_failover(tmp_path):
    with Cluster(tmp_path, "-m", 64) as cluster:
        memcache = Memcache(("127.0.0.1", cluster.up().ports[1]), default_noreply=False, timeout=30)
        values = {f"session{n}": b"data%d" % n for n in range(500)}
        assert memcache.set_many(values) == []
        tokens = memcache.gets_many(list(values))
        cluster.kill(0)
        assert memcache.get_many(list(values)) == values
        for key, (value, token) in tokens.items():
            assert memcache.cas(key, value + b"!", token) is True
            assert memcache.cas(key, value, token) is False
        assert memcache.add("count", 1) and memcache.incr("count", 41) == 42 and memcache.touch("count", 100)
        assert memcache.delete("count") and memcache.stats()[b"curr_items"] > 0

        cluster.kill(2, 3)
        wait_for(lambda: cluster.stats(1, "cluster")["nodes_up"] == 1, "the deaths to be noticed")
        # A key of its own: if the backups are not yet given up, the error says that the outcome is unknown.
        with pytest.raises(MemcacheServerError):
            memcache.set("unacknowledged", b"x")
        cluster.start(0, 2, 3)
        cluster.wait_until_settled()
        assert memcache.get_many(list(values)) == {key: value + b"!" for key, value in values.items()}
        memcache.close()


def test_full_masters_with_large_segments_come_back_and_what_does_not_fit_waits(tmp_path):
    load = ["--value-size", 1000, "--keys", 140_000]
    with Cluster(tmp_path, "-m", 64, "--request-timeout-ms", 2000, nodes=3) as cluster:
        cluster.up()
        bench(cluster.ports, "--workload", "fill", *load)
        wait_for(lambda: not bench(cluster.ports, "--workload", "fill", *load)["errors"], "a round of overwrites")
        assert all(cluster.stats(node, "log")["compactions"] for node in range(3))
        cluster.kill_all()
        result = bench(cluster.up().ports, "--workload", "check", *load)
        assert (result["misses"], result["errors"]) == (0, 0)

        cluster.kill(2)
        wait_for(lambda: "does not fit" in cluster.log(0), "the recovery to run out of memory")
        with cluster.client() as client, pytest.raises(ServerError, match="no master"):
            client.get_many([b"%016d" % n for n in range(500)])
        cluster.start(2)
        cluster.wait_until_settled()
        result = bench(cluster.ports, "--workload", "check", *load)
        assert (result["misses"], result["errors"]) == (0, 0)
