"""The metadata store loses the map, or goes back to an older one, and `restore-map` gives it back."""

import shutil
import tarfile

import pytest
from directories import tree
from etcd import Etcd
from harness import ROOT, TINY, Cluster, ramlog, wait_for
from workload import Workload


@pytest.fixture
def etcd(tmp_path):
    with Etcd(tmp_path / "etcd") as etcd:
        yield etcd


@pytest.fixture
def filled(tmp_path, etcd, rng):
    with Cluster(tmp_path / "c", *TINY, "--etcd", etcd.url) as cluster:
        workload = Workload(rng)
        with cluster.up().client() as client:
            workload.write_all(client)
        yield cluster.wait_until_ok(), workload


def add_node(cluster):
    cluster.stop()
    cluster.ports.append(cluster.ports[-1] + 1)
    cluster.up().wait_until_balanced()


def restart_node(cluster):
    cluster.kill(3)
    cluster.start(3)
    cluster.wait_until_balanced()


def wait_until_waiting(cluster, words):
    wait_for(lambda: all(words in cluster.readiness(node)[1] for node in cluster.pids), "the nodes to wait")


def incarnations(cluster):
    return {member["incarnation"] for member in cluster.status()["members"]}


@pytest.mark.parametrize("change", [add_node, restart_node])
def test_a_cold_start_waits_beside_an_etcd_from_a_backup(filled, etcd, tmp_path, change):
    cluster, workload = filled
    etcd.control("snapshot", "save", tmp_path / "backup")
    change(cluster)
    with cluster.client() as client:
        workload.write_all(client)
    used_ids, nodes = incarnations(cluster), list(cluster.pids)
    cluster.kill_all()
    etcd.rebuild(tmp_path / "backup")

    replicas = [tree(cluster.node_dir(node) / "replicas") for node in nodes]
    for _ in range(2):
        cluster.kill(*cluster.pids)
        cluster.start(*nodes)
        wait_until_waiting(cluster, "rolled back")
    with cluster.client() as client:
        reply = client.ask(b"get key1")
        assert reply.startswith(b"SERVER_ERROR") and b"restore-map" in reply
    assert replicas == [tree(cluster.node_dir(node) / "replicas") for node in nodes]

    assert "the map is restored" in cluster.restore_map(1).stdout
    workload.overwrite_and_verify(cluster.wait_until_ok())
    assert min(incarnations(cluster)) > max(used_ids)


@pytest.mark.parametrize("word", ["empty", "older"])
def test_running_nodes_serve_on_and_give_the_map_back(filled, etcd, tmp_path, word):
    cluster, workload = filled
    etcd.control("snapshot", "save", tmp_path / "backup")
    restart_node(cluster)
    assert "nothing was changed" in cluster.restore_map(0).stdout
    with workload.running(cluster.ports[0]):
        etcd.rebuild(tmp_path / "backup" if word == "older" else None)
        cluster.wait_for_stats(state="degraded", metadata_store=word)
        assert "restore-map" in cluster.status()["problems"][0]
        assert cluster.readiness(0)[0] == 200
        assert "the map is restored" in cluster.restore_map(2).stdout
        cluster.wait_until_ok()
    cluster.kill(1)
    workload.overwrite_and_verify(cluster)


def test_without_every_member_a_restore_must_be_forced(filled, etcd):
    cluster, workload = filled
    cluster.kill_all()
    etcd.rebuild()
    cluster.start(0, 1, 3)
    wait_until_waiting(cluster, "is empty")
    refusal = cluster.restore_map(0)
    assert refusal.returncode == 1 and "node-2" in refusal.stderr and "--force" in refusal.stderr
    assert etcd.control("get", "--prefix", "/") == ""

    assert "did not answer: node-2" in cluster.restore_map(0, "--force").stdout
    workload.overwrite_and_verify(cluster.wait_until_ok())
    cluster.start(2)
    workload.overwrite_and_verify(cluster.wait_until_ok())


def test_the_same_map_in_a_rebuilt_etcd_allows_a_failover(filled, etcd):
    cluster, workload = filled
    key, value = etcd.stored_map()
    etcd.rebuild()
    etcd.control("put", key, value)
    cluster.wait_until_ok().kill(3)
    workload.overwrite_and_verify(cluster)


def test_an_empty_node_that_starts_first_gives_way_to_the_restored_map(filled, etcd):
    cluster, workload = filled
    cluster.kill_all()
    etcd.rebuild()
    cluster.empty_disk(0)
    cluster.start(0)
    wait_for(lambda: etcd.control("get", "--prefix", "/ramlog/"), "it to store a map of its own")
    cluster.start(1, 2, 3)
    wait_for(lambda: all("another cluster" in cluster.readiness(node)[1] for node in (1, 2, 3)), "the others to wait")
    assert "the map is restored" in cluster.restore_map(1).stdout
    wait_for(lambda: "starts again" in cluster.log(0), "it to give way")
    workload.overwrite_and_verify(cluster.wait_until_ok())


def test_an_older_metadata_file_is_mended_too(tmp_path, rng):
    with Cluster(tmp_path, *TINY, nodes=3) as cluster:
        workload = Workload(rng)
        cluster.up().stop()
        shutil.copy(tmp_path / "metadata", tmp_path / "backup")
        workload.overwrite_and_verify(cluster.up())
        cluster.stop()
        shutil.copy(tmp_path / "backup", tmp_path / "metadata")
        cluster.start(0, 1, 2)
        wait_until_waiting(cluster, "rolled back")
        assert cluster.restore_map(0).returncode == 0
        workload.overwrite_and_verify(cluster.wait_until_ok())


def test_a_map_of_format_2_in_etcd_migrates_and_can_then_be_restored(tmp_path, etcd):
    directory = tmp_path / "c"
    with tarfile.open(ROOT / "tests/fixtures/cluster-format-2.tar.gz") as archive:
        archive.extractall(directory, filter="data")
    released_map = (directory / "metadata").read_text().split("\n", 1)[1]
    (directory / "metadata").unlink()
    flags = [*TINY, "--dialect", "arcus", "--etcd", etcd.url, "--cluster-name", "shop"]
    with Cluster(directory, *flags, nodes=3) as cluster:
        # These nodes have kept no map yet, so they cannot give one back.
        refusal = ramlog("cluster", "up", "--dir", directory, "--port", cluster.ports[0], "--nodes", 3, "--", *flags)
        assert "earlier run, but the metadata store is empty" in refusal.stderr
        etcd.control("put", "/ramlog/shop/map", "RAMLOGMD 2\n" + released_map)
        cluster.up().wait_until_ok()
        assert etcd.stored_map()[1].startswith("RAMLOGMD 3\n")

        etcd.control("put", "/ramlog/shop/map", "RAMLOGMD 2\n" + released_map)
        cluster.wait_for_stats(metadata_store="older")
        assert cluster.restore_map(0).returncode == 0
        with cluster.wait_until_ok().client() as client:
            assert client.say((directory / "request").read_bytes()) == (directory / "expected").read_bytes()
