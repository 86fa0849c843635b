"""A directory is a lone node's or a member's of one cluster, and no other node changes it."""

import re
import shlex
import shutil
import tarfile

import pytest
from directories import KEYS, LARGE, SPILLING, checkpoint, fill, has_all, remove_records, tree
from etcd import Etcd
from harness import ROOT, Cluster, Durable, free_ports, ramlog


@pytest.fixture
def lone(tmp_path):
    with Durable(tmp_path / "lone", "-m", 64) as node:
        yield node


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path / "cluster", "-m", 64, nodes=2) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def member(tmp_path_factory):
    """The flags of a member that has no directory yet. Nothing listens at its etcd's address."""
    directory = tmp_path_factory.mktemp("member")
    (directory / "hosts").write_text("127.0.0.2\n127.0.0.3\n")
    assert ramlog("cluster", "init", "hosts", cwd=directory).returncode == 0
    port = free_ports(2)
    flags = ["--config", directory / "ramlog-cluster/127.0.0.2/ramlog.toml", "-l", "127.0.0.1", "-p", port]
    return [*flags, "--advertise", f"127.0.0.1:{port}", "--etcd", f"http://127.0.0.1:{port + 1}"]


def refusal(directory, *flags):
    """The error of both a check and a start, neither of which may change the directory."""
    before = tree(directory)
    checked = ramlog("serve", "--check", *flags)
    assert checked.returncode == 1, checked.stdout
    started = ramlog("serve", *flags)
    assert started.returncode == 1 and checked.stderr in started.stderr
    assert tree(directory) == before
    return checked.stderr


@pytest.mark.parametrize("has_record", [True, False])
@pytest.mark.parametrize("flag", ["--data-dir", "--data-path", "--logs-path"])
def test_a_member_refuses_a_lone_nodes_directory(lone, member, tmp_path, flag, has_record):
    fill(lone.start()).stop()
    if not has_record:
        remove_records(lone.dir)
    own = [] if flag == "--data-dir" else ["--data-dir", tmp_path / "new"]
    said = refusal(tmp_path, *member, *own, flag, lone.dir)
    assert f"{lone.dir} belongs to a lone node" in said and "ramlog restore" in said
    assert has_all(lone.start()) and (lone.dir / "ramlog.owner").exists()


def test_cluster_up_writes_nothing_into_a_lone_nodes_directory(cluster):
    cluster.dir.mkdir()
    with Durable(cluster.node_dir(1), "-m", 64) as lone:
        before = tree(fill(lone.start()).stop().dir)
        done = ramlog("cluster", "up", "--dir", cluster.dir, "--nodes", 2, "--port", cluster.ports[0])
        assert f"{lone.dir} belongs to a lone node" in done.stderr and tree(lone.dir) == before


def test_an_empty_snapshot_whose_logs_are_elsewhere_is_not_taken_for_an_empty_node(lone, member, tmp_path):
    fill(lone.start("--logs-path", tmp_path / "logs")).stop()
    assert f"--logs-path {tmp_path}/logs" in refusal(tmp_path, *member, "--data-dir", lone.dir)


@pytest.mark.parametrize("has_record", [True, False])
def test_a_lone_node_refuses_a_members_directories(tmp_path, has_record):
    with Cluster(tmp_path / "cluster", *SPILLING, "--ssd-cache", f"{tmp_path}/ssd:20m", nodes=2) as cluster:
        keys = [b"%d" % n for n in range(600)]
        checkpoint(fill(cluster.up(), LARGE, keys)).stop()
        if not has_record:
            remove_records(tmp_path)
        theirs, own = cluster.node_dir(0), ["--data-dir", tmp_path / "new", "--when-full", "spill"]
        cases = [["--data-dir", theirs], [*own, "--data-path", theirs], [*own, "--logs-path", theirs]]
        cases += [[*own, "--archive-path", theirs / "archive"], [*own, "--ssd-cache", f"{theirs}:20m"]]
        cases += [[*own, "--ssd-cache", f"{tmp_path}/ssd/node-0:20m"]] * has_record
        for flags in cases:
            said = refusal(tmp_path, "-p", free_ports(1), *flags)
            assert "belongs to a member of a cluster" in said and "ramlog backup" in said
        assert has_all(cluster.up(), LARGE, keys) and (theirs / "ramlog.owner").exists()


@pytest.mark.parametrize("sign", ["replicas", "snapshot_*", "cluster-map", "ramlog.owner"])
def test_each_sign_of_a_member_is_enough(cluster, tmp_path, sign):
    checkpoint(fill(cluster.up())).stop()
    (cluster.node_dir(0) / "cluster-map").touch()
    (tmp_path / "left").mkdir()
    shutil.move(next(cluster.node_dir(0).glob(sign)), tmp_path / "left")
    assert "belongs to a member" in refusal(tmp_path, "--salvage", "--data-dir", tmp_path / "left")


def test_a_member_refuses_a_lone_nodes_archive_and_cache(member, tmp_path):
    flags = ["--archive-path", tmp_path / "far/a", "--ssd-cache", f"{tmp_path}/ssd/a:20m"]
    with Durable(tmp_path / "lone", *SPILLING, *flags) as lone:
        fill(lone.start(), LARGE).stop()
    own = [*member, "--node-name", "a", "--data-dir", tmp_path / "new"]
    assert "far/a belongs to a lone node" in refusal(tmp_path, *own, "--archive-path", tmp_path / "far")
    assert "ssd/a belongs to a lone node" in refusal(tmp_path, *own, "--ssd-cache", f"{tmp_path}/ssd:20m")


def test_a_member_refuses_another_clusters_directory(member, tmp_path):
    with Etcd(tmp_path / "etcd") as etcd:
        flags = ["-m", 64, "--etcd", etcd.url, "--cluster-name", "north"]
        with Cluster(tmp_path / "cluster", *flags, nodes=2) as cluster:
            fill(cluster.up()).stop()
            said = refusal(cluster.dir, *member, "--data-dir", cluster.node_dir(0), "--cluster-name", "south")
            assert "the cluster `north`, and this node's cluster is `south`" in said
            assert has_all(cluster.up())


def test_the_first_format_of_the_record_names_the_role_and_the_cluster(member, tmp_path):
    with tarfile.open(ROOT / "tests/fixtures/owners-format-1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert "belongs to a lone node" in refusal(tmp_path, *member, "--data-dir", tmp_path / "lone")
    directory = ["--data-dir", tmp_path / "member"]
    assert "a member of the cluster `north`" in refusal(tmp_path, *directory)
    assert ramlog("serve", "--check", *member, *directory, "--cluster-name", "north").returncode == 0


def test_a_damaged_or_newer_record_is_named(lone):
    fill(lone.start()).stop()
    record = lone.dir / "ramlog.owner"
    sound = record.read_text()
    for old, new, message in [("RAMLOGOW 1", "RAMLOGOW 2", "has format 2"), ("archive", "archivE", "is damaged")]:
        record.write_text(sound.replace(old, new))
        assert f"{record} {message}" in refusal(lone.dir, "--data-dir", lone.dir)
        assert f"{record} {message}" in ramlog("fsck", lone.dir).stderr
    record.unlink()
    assert has_all(lone.start()) and record.read_text() == sound


@pytest.mark.parametrize("has_record", [True, False])
def test_a_member_takes_over_from_a_lone_node_with_no_items(cluster, has_record):
    cluster.dir.mkdir()
    with Durable(cluster.node_dir(0), "-m", 64) as lone:
        lone.start().kill().start().stop()
        if not has_record:
            remove_records(lone.dir)
        assert has_all(fill(cluster.up())) and not lone.files() and "both" not in cluster.log(0)
        cluster.stop()
        assert "belongs to a member" in refusal(lone.dir, "--data-dir", lone.dir)


def test_a_member_that_lost_its_data_joins_empty(cluster):
    fill(cluster.up())
    for lost in ["replicas", "*"]:
        cluster.wait_until_settled(replicated=False)
        cluster.terminate(1)
        for path in cluster.node_dir(1).glob(lost):
            if path.is_dir():
                shutil.rmtree(path)
            elif path.suffix not in (".toml", ".pem"):
                path.unlink()
        cluster.start(1)
        cluster.wait_until_settled()
        assert has_all(cluster)


def test_a_directory_with_both_kinds_serves_either_and_loses_neither(lone, cluster):
    checkpoint(fill(lone.start(), 30)).stop()
    checkpoint(fill(cluster.up())).stop()
    remove_records(cluster.dir)
    with Durable(cluster.node_dir(0), "-m", 64) as mixed:
        for name, path in lone.files().items():
            # Earlier than the member's snapshot, which may be of the same second.
            shutil.copy(path, mixed.dir / name.replace("_20", "_19"))
        assert "# warning" in ramlog("serve", "--check", "--data-dir", mixed.dir).stdout
        for _ in range(2):
            assert has_all(checkpoint(mixed.start()), 30) and "holds the files of both" in mixed.log()
            mixed.stop()
            assert len(mixed.files()) == 3
            assert has_all(checkpoint(cluster.up())) and "holds the files of both" in cluster.log(0)
            cluster.stop()
            assert len(mixed.files()) == 3
        assert has_all(mixed.start(), 30)
        mixed.stop()
        assert ramlog("fsck", mixed.dir).returncode == 0


def test_the_command_in_the_refusal_gets_the_data_across(member, cluster, tmp_path):
    flags = ["--logs-path", tmp_path / "logs", "--archive-path", tmp_path / "far"]
    with Durable(tmp_path / "lone", *SPILLING, *flags) as lone:
        fill(checkpoint(fill(lone.start(), LARGE)), keys=[b"later"]).stop()
    command = re.search("`ramlog (restore .*)`", refusal(tmp_path, *member, "--data-dir", lone.dir))[1]
    done = ramlog(*shlex.split(command.replace("HOST:PORT", f"127.0.0.1:{cluster.up().ports[0]}")))
    assert done.returncode == 0 and f"restored {len(KEYS) + 1} items" in done.stdout
    assert has_all(cluster, LARGE) and has_all(cluster, keys=[b"later"])
