"""Members whose disks are swapped for empty ones, restored from a snapshot, or emptied while they run."""

import contextlib
import os
import shutil

import pytest
from etcd import Etcd
from harness import TINY, Client, Cluster, ServerError, bench, repeating, wait_for
from workload import Workload


@pytest.fixture
def filled(tmp_path, rng):
    with Cluster(tmp_path / "c", *TINY, "--request-timeout-ms", 1000, nodes=3) as cluster:
        workload = Workload(rng, keys=3000)
        with cluster.up().client() as client:
            workload.write_all(client)
        yield cluster.wait_until_ok(), workload


def lose_all_but(cluster, survivor):
    """The most that two replicas promise: two machines are lost at once, with their disks."""
    others = [node for node in cluster.pids if node != survivor]
    cluster.kill(*others)
    for node in others:
        cluster.empty_disk(node)
    cluster.start(*others)


def test_a_rolling_update_onto_empty_disks_may_trust_readiness(tmp_path, rng):
    bulk = ["--keys", 12_000, "--value-size", "8k"]
    with Etcd(tmp_path / "etcd") as etcd, Cluster(tmp_path / "c", "-m", 256, "--etcd", etcd.url, nodes=3) as cluster:
        workload = Workload(rng, keys=1000)
        bench(cluster.up().ports, "--workload", "fill", *bulk)

        def write():
            with contextlib.suppress(OSError), Client(rng.choice(cluster.ports)) as client:
                workload.write_batch(client)

        with repeating(write):
            for node in range(3):
                cluster.kill(node)
                cluster.empty_disk(node)
                cluster.start(node)
                wait_for(lambda node=node: cluster.readiness(node)[0] == 200, "the new node", seconds=120, pause=0.001)
            lose_all_but(cluster, 2)
        workload.overwrite_and_verify(cluster.wait_until_ok())
        checked = bench(cluster.ports, "--workload", "check", *bulk)
        assert (checked["misses"], checked["errors"]) == (0, 0)


@pytest.mark.parametrize("part", [".", "replicas"])
def test_a_disk_from_the_past_is_overruled_by_a_newer_copy(filled, tmp_path, part):
    cluster, workload = filled
    place = (cluster.node_dir(1) / part).resolve()
    shutil.copytree(place, tmp_path / "snapshot")
    old_head = max(cluster.replicas(2))
    with cluster.client() as client:
        wait_for(lambda: workload.write_batch(client) == 0 and old_head not in cluster.replicas(2), "cleaning", 180, 0)
    cluster.kill(1, 2)
    shutil.rmtree(place)
    shutil.copytree(tmp_path / "snapshot", place)
    cluster.start(1, 2)
    workload.overwrite_and_verify(cluster.wait_until_ok())


def test_with_only_a_disk_from_the_past_its_slots_give_errors(filled, tmp_path):
    cluster, workload = filled
    shutil.copytree(cluster.node_dir(1), tmp_path / "snapshot")
    with cluster.client() as client:
        workload.write_all(client)
    cluster.stop()
    shutil.rmtree(cluster.node_dir(1))
    shutil.copytree(tmp_path / "snapshot", cluster.node_dir(1))
    cluster.start(1, 2)
    wait_for(lambda: "restored disk" in " ".join(cluster.status()["problems"]), "the old log to be found out")
    assert cluster.status()["state"] == "unavailable"
    with cluster.client() as client, pytest.raises(ServerError):
        workload.verify(client)
    cluster.start(0)
    workload.overwrite_and_verify(cluster.wait_until_ok())


@pytest.mark.parametrize("how", ["removed", "overwritten"])
def test_replicas_that_go_under_a_running_member_are_copied_again(filled, how):
    cluster, workload = filled
    for path in cluster.node_dir(1).glob("replicas/*"):
        with contextlib.suppress(FileNotFoundError):
            path.unlink() if how == "removed" else os.truncate(path, 64)
    wait_for(lambda: "their masters copy them again" in cluster.log(1), "the node to notice")
    wait_for(
        lambda: all(path.stat().st_size > 64 for path in cluster.node_dir(1).glob("replicas/*")), "the files to go"
    )
    wait_for(lambda: all(len(paths) == 2 for paths in cluster.replicas(0).values()), "new copies")
    lose_all_but(cluster.wait_until_ok(), 1)
    workload.overwrite_and_verify(cluster.wait_until_ok())


def test_a_member_whose_directory_is_removed_is_no_longer_counted_on(filled, tmp_path):
    cluster, workload = filled
    cluster.node_dir(1).rename(tmp_path / "removed")
    shutil.rmtree(tmp_path / "removed/replicas")
    wait_for(lambda: "the disk of node-1 fails" in " ".join(cluster.status()["problems"]), "the cause")
    with cluster.client(1) as client:
        workload.write_all(client)

    # A node that restarts meanwhile has no more to wait for than the sound disks can hold.
    cluster.kill(2)
    cluster.start(2)
    wait_for(lambda: cluster.readiness(2)[0] == 200, "it to be ready")
    assert cluster.status()["state"] == "degraded"

    cluster.kill(1)
    shutil.copytree(tmp_path / "removed", cluster.node_dir(1), dirs_exist_ok=True)
    cluster.empty_disk(1)
    cluster.start(1)
    workload.overwrite_and_verify(cluster.wait_until_ok())
