"""The files of a cluster: damaged, missing, from an earlier release, and bounded."""

import shutil
import tarfile

import pytest
from harness import CLUSTER_FORMATS, ROOT, TINY, Cluster, ServerError, bench, ramlog, set_request, wait_for
from workload import Workload


@pytest.fixture
def filled(tmp_path, rng):
    with Cluster(tmp_path, *TINY, "--request-timeout-ms", 1000) as cluster:
        workload = Workload(rng)
        with cluster.up().client() as client:
            for _ in range(50):
                workload.write_batch(client)
        cluster.wait_until_settled()
        yield cluster, workload


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0x10
    path.write_bytes(data)


def entries_end(path):
    """A closed replica's index lies behind this offset."""
    return 64 + int.from_bytes(path.read_bytes()[56:60], "little")


def verify(cluster, workload):
    cluster.wait_until_settled()
    with cluster.client() as client:
        workload.verify(client)


@pytest.mark.parametrize("which", [0, 1])
def test_a_damaged_replica_is_passed_over_for_a_good_one(filled, rng, which):
    cluster, workload = filled
    for paths in cluster.replicas(3).values():
        path = sorted(paths)[which]
        flip(path, rng.randrange(64, entries_end(path)))
    cluster.kill(3)
    verify(cluster, workload)
    assert any("is damaged at offset" in cluster.log(node) for node in range(3))


def test_damaged_headers_and_cut_files_are_passed_over_at_a_cold_start(filled, rng):
    cluster, workload = filled
    segments = [paths for node in range(4) for paths in cluster.replicas(node).values()]
    cluster.kill_all()
    for paths in segments:
        path = rng.choice(paths)
        if rng.random() < 0.5:
            flip(path, rng.randrange(64))
        else:
            path.write_bytes(path.read_bytes()[: rng.randrange(path.stat().st_size)])
    verify(cluster.up(), workload)


@pytest.mark.parametrize("which", [0, -1], ids=["closed", "head"])
def test_without_a_good_copy_the_slots_answer_with_an_error_until_one_appears(filled, which):
    cluster, workload = filled
    paths = list(cluster.replicas(3).values())[which]
    good = paths[0].read_bytes()
    for path in paths:
        flip(path, entries_end(path) - 5)
    cluster.kill(3)
    wait_for(lambda: "has a good copy of segment" in cluster.log(0), "the damage to be found")
    wait_for(lambda: cluster.stats(0, "cluster")["slots_unavailable"] == 1024, "the slots to be withdrawn")
    with cluster.client() as client, pytest.raises(ServerError, match="SERVER_ERROR no master"):
        workload.verify(client)
    assert "good copy" in ramlog("cluster", "status", "--server", f"127.0.0.1:{cluster.ports[0]}").stdout
    paths[0].write_bytes(good)
    verify(cluster, workload)


def test_salvage_accepts_the_loss_of_a_head_and_of_nothing_else(tmp_path):
    keys = [b"key%d" % n for n in range(2000)]
    with Cluster(tmp_path, *TINY, nodes=3) as cluster:
        with cluster.up().client() as client:
            client.say(b"".join(set_request(key, b"v" * 1000) for key in keys))
        head = list(cluster.replicas(2).values())[-1]
        in_head = {key for key in keys if key + b"v" in head[0].read_bytes()}
        cluster.kill_all()
        for path in head:
            path.unlink()
        cluster.start(0, 1, 2)
        wait_for(lambda: "no live backup has its head" in cluster.log(2), "the loss to be found")
        wait_for(lambda: all(cluster.stats(node, "cluster")["recoveries"] for node in (0, 1)), "the others")
        assert "node-2" in ramlog("cluster", "salvage", "--dir", tmp_path).stdout
        cluster.wait_until_settled()
        with cluster.client() as client:
            assert {key for key, _ in client.get_many(keys)} == set(keys) - in_head


@pytest.mark.parametrize("lost", ["every segment", "the first segment"])
def test_salvage_ends_with_every_slot_served(tmp_path, lost):
    keys = [b"key%d" % n for n in range(2000)]
    with Cluster(tmp_path, *TINY, nodes=3) as cluster:
        with cluster.up().client() as client:
            client.say(b"".join(set_request(key, b"v" * 1000) for key in keys))
        segments = list(cluster.replicas(2).values())[: 1 if lost == "the first segment" else None]
        contents = b"".join(copies[0].read_bytes() for copies in segments)
        cluster.kill_all()
        for copies in segments:
            for path in copies:
                path.unlink()
        cluster.start(0, 1, 2)
        wait_for(lambda: "ramlog cluster salvage" in cluster.log(2), "the loss to be found")
        assert "node-2" in ramlog("cluster", "salvage", "--dir", tmp_path).stdout
        with cluster.wait_until_ok().client() as client:
            assert {key for key, _ in client.get_many(keys)} == {key for key in keys if key + b"v" not in contents}
        assert ("its slots start empty" if lost == "every segment" else "1 of its segments are lost") in cluster.log(2)


def test_salvage_takes_the_sound_beginning_of_a_segment(tmp_path):
    keys = [b"key%d" % n for n in range(2000)]
    with Cluster(tmp_path, *TINY, nodes=3) as cluster:
        with cluster.up().client() as client:
            client.say(b"".join(set_request(key, b"v" * 1000) for key in keys))
        first, second, *_ = cluster.replicas(2).values()
        cluster.kill_all()
        contents = second[0].read_bytes()
        damage = contents.index(b"v" * 1000, 60_000)
        lost = first[0].read_bytes() + contents[damage - 20 :]
        for path in first:
            path.unlink()
        for path in second:
            flip(path, damage)
        cluster.start(0, 1, 2)
        wait_for(lambda: "ramlog cluster salvage" in cluster.log(2), "the loss to be found")
        assert ramlog("cluster", "salvage", "--dir", tmp_path).returncode == 0
        with cluster.wait_until_ok().client() as client:
            assert {key for key, _ in client.get_many(keys)} == {key for key in keys if key + b"v" not in lost}


def test_a_node_that_comes_back_empty_erases_nothing(filled):
    cluster, workload = filled
    cluster.kill_all()
    shutil.rmtree(cluster.node_dir(1) / "replicas")
    verify(cluster.up(), workload)


def test_a_backup_that_cannot_write_is_replaced_by_another(filled):
    cluster, workload = filled
    replicas = cluster.node_dir(1) / "replicas"
    replicas.rename(replicas.with_name("away"))
    with cluster.client() as client:
        assert sum(workload.write_batch(client) for _ in range(100)) == 0
    assert any("a backup refused" in cluster.log(node) for node in range(4))
    replicas.with_name("away").rename(replicas)
    cluster.kill(2)
    verify(cluster, workload)


def test_a_failover_waits_for_the_metadata_store(filled):
    cluster, workload = filled
    metadata = cluster.dir / "metadata"
    metadata.rename(cluster.dir / "away")
    with cluster.client() as client:
        assert sum(workload.write_batch(client) for _ in range(20)) == 0
    cluster.kill(3)
    wait_for(lambda: "waits for the metadata store" in cluster.log(0), "the failover to stall")
    (cluster.dir / "away").rename(metadata)
    verify(cluster, workload)


def test_a_cluster_never_starts_empty_over_its_replicas(filled):
    cluster, workload = filled
    cluster.stop()
    metadata = cluster.dir / "metadata"
    good = metadata.read_bytes()
    flip(metadata, 60)
    assert f"{metadata} is damaged" in ramlog("cluster", "up", "--dir", cluster.dir).stderr
    metadata.unlink()
    cluster.start(0, 1, 2, 3)
    wait_for(lambda: all("is empty" in cluster.readiness(node)[1] for node in range(4)), "the nodes to wait")
    metadata.write_bytes(good)
    verify(cluster.wait_until_ok(), workload)


def test_disk_use_stays_bounded(tmp_path):
    with Cluster(tmp_path, *TINY, nodes=3) as cluster:
        cluster.up()
        while cluster.stats(0, "log")["appended_bytes"] < 10 * (8 << 20):
            bench(cluster.ports, "--workload", "fill", "--keys", 12_000, "--value-size", 1000)

        def stored():
            try:
                return sum(path.stat().st_size for paths in cluster.replicas(0).values() for path in paths)
            except FileNotFoundError:
                return float("inf")

        # Two replicas of a log that is at most twice the memory.
        wait_for(lambda: stored() <= 2 * 2.1 * (8 << 20), "replicas to be freed")


@pytest.mark.parametrize(("version", "dialect", "items"), CLUSTER_FORMATS)
def test_each_format_opens_whole(tmp_path, version, dialect, items):
    with tarfile.open(ROOT / f"tests/fixtures/cluster-format-{version}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    with Cluster(tmp_path, *TINY, "--dialect", dialect, nodes=3) as cluster, cluster.up().client() as client:
        expected = (tmp_path / "expected").read_bytes()
        assert client.say((tmp_path / "request").read_bytes()) == expected
        items = items or expected.count(b"VALUE")
        wait_for(lambda: sum(cluster.stats(node)["curr_items"] for node in range(3)) == items, "the count of items")
