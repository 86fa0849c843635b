"""Files that are elsewhere or gone: at a start, under a running node, and for `--salvage` and `fsck`."""

import shutil
import subprocess
import time

import pytest
from directories import KEYS, LARGE, SPILLING, checkpoint, fill, has_all, remove_records, tree
from harness import Cluster, Durable, free_ports, http, ramlog, wait_for


@pytest.fixture
def node(tmp_path):
    """It has a snapshot and a command log, both with items."""
    port = free_ports(1)
    with Durable(tmp_path / "data", "-m", 64, "--http", port) as node:
        node.readiness = lambda: http(port, "/readyz")
        yield fill(checkpoint(fill(node.start())), keys=[b"later"])


@pytest.fixture
def homeless(tmp_path):
    """It has no --data-dir. `start_in` takes its working directory."""
    with Durable(tmp_path / "node") as node:
        node.flags = ["serve", "-p", node.port, *SPILLING]

        def start_in(name, *flags):
            (tmp_path / name).mkdir(exist_ok=True)
            return node.start(*flags, wrapper=["env", "-C", tmp_path / name])

        node.start_in = start_in
        yield node


def engine_file(tmp_path, key):
    (tmp_path / "engine.conf").write_text(f"use_persistence=true\n{key}={tmp_path}/given\n")
    return ["-e", f"config_file={tmp_path}/engine.conf"]


def write_as_version_0_1(homeless, tmp_path, flags, length):
    """What the engine file does not place goes under the working directory."""
    checkpoint(fill(homeless.start_in("first", *flags, "--data-dir", "ramlog-data"), length)).stop()
    remove_records(tmp_path)


@pytest.mark.parametrize("key", ["logs_path", "data_path"])
def test_one_path_is_enough_to_start_from_any_directory(homeless, tmp_path, key):
    flags = engine_file(tmp_path, key)
    checkpoint(fill(homeless.start_in("first", *flags), LARGE)).kill()
    assert has_all(homeless.start_in("second", *flags), LARGE)
    assert not tree(tmp_path / "first") and not tree(tmp_path / "second")


@pytest.mark.parametrize("key", ["logs_path", "data_path"])
def test_files_under_the_working_directory_are_still_found(homeless, tmp_path, key):
    flags, former = engine_file(tmp_path, key), tmp_path / "first/ramlog-data"
    write_as_version_0_1(homeless, tmp_path, flags, LARGE)
    homeless.start_in("first", *flags).kill()
    assert ramlog("fsck", tmp_path / "given").returncode == 0
    assert has_all(homeless.start_in("second", *flags), LARGE)
    wait_for(lambda: list(tmp_path.glob("given/snapshot_*")), "a snapshot beside the logs")
    assert has_all(homeless.kill().start_in("third", *flags), LARGE)

    with homeless.client() as client:
        assert client.ask(b"flush_all") == b"OK"
    wait_for(lambda: checkpoint(homeless) and not tree(former / "archive"), "the segments to go", pause=0.3)


def test_another_nodes_files_under_the_working_directory_are_left_alone(homeless, tmp_path):
    checkpoint(fill(homeless.start_in("first"), LARGE)).stop()
    before = tree(tmp_path / "first")
    assert checkpoint(homeless.start_in("first", *engine_file(tmp_path, "logs_path"))).stats("")["curr_items"] == 0
    assert tree(tmp_path / "first") == before


def test_a_node_on_a_copy_leaves_the_originals_archive_alone(homeless, tmp_path):
    checkpoint(fill(homeless.start_in("first"), LARGE)).stop()
    shutil.copytree(tmp_path / "first/ramlog-data", tmp_path / "copy")
    fill(homeless.start_in("first"), LARGE, [b"more%d" % n for n in range(100)]).stop()
    before = tree(tmp_path / "first")
    with homeless.start_in("first", "--data-path", tmp_path / "copy").client() as client:
        assert client.ask(b"flush_all") == b"OK"
    wait_for(lambda: checkpoint(homeless) and not tree(tmp_path / "copy/archive"), "its own segments to go", pause=0.3)
    assert tree(tmp_path / "first") == before


def test_a_node_on_a_copy_of_the_logs_leaves_the_originals_snapshot(homeless, tmp_path):
    flags = engine_file(tmp_path, "logs_path")
    write_as_version_0_1(homeless, tmp_path, flags, 20)
    shutil.copytree(tmp_path / "given", tmp_path / "trial")
    checkpoint(homeless.start_in("first", "--logs-path", tmp_path / "trial")).stop()
    assert has_all(homeless.start_in("first", *flags))


def test_a_snapshot_that_was_left_behind_is_explained_and_never_removed_by_salvage(homeless, tmp_path):
    flags = engine_file(tmp_path, "logs_path")
    write_as_version_0_1(homeless, tmp_path, flags, 20)
    before = tree(tmp_path / "first")
    assert homeless.start_in("second", *flags).process.poll() == 1
    assert "may be in ramlog-data" in homeless.log() and "gives up all that it held" in homeless.log()
    said = homeless.start_in("second", *flags, "--salvage").stop().log()
    assert "the snapshot is missing, so every item" in said and " 0 bytes are lost" not in said
    assert f"salvaged 0 items; at its last sync the node had {len(KEYS)}" in said
    checkpoint(homeless.start_in("first", *flags))
    assert tree(tmp_path / "first") == before


def add_command_log(node):
    """A checkpoint that cannot write its snapshot has still begun a new log."""
    (node.dir / "partial.snapshot").mkdir()
    with node.client() as client:
        assert client.ask(b"checkpoint").startswith(b"SERVER_ERROR")
    (node.dir / "partial.snapshot").rmdir()


@pytest.mark.parametrize(
    ("lost", "message"),
    [
        ([0], "so every change in it is lost"),
        ([1], "so every change in it is lost"),
        ([0, 1, 2], "every change since that snapshot is lost"),
        ([3], "every item that was last written before"),
    ],
)
def test_fsck_and_salvage_name_any_missing_file(node, lost, message):
    add_command_log(node)
    add_command_log(node)
    files = list(node.stop().files().values())
    for number in lost:
        files[number].unlink()
    assert ramlog("fsck", node.dir).returncode == 1
    assert node.start().process.poll() == 1
    assert message in node.start("--salvage").log() and " 0 bytes are lost" not in node.log()


def test_salvage_counts_what_is_cut_off_a_snapshot(node):
    _, snapshot = node.stop().files().values()
    sound = snapshot.read_bytes()
    snapshot.write_bytes(sound[:5000])
    lost = node.start("--salvage").log().split(f"{snapshot}: ")[1].split()[0]
    assert int(lost) >= len(sound) - 5000


def test_salvage_keeps_spilled_values_and_collections(tmp_path):
    with Durable(tmp_path / "data", *SPILLING) as node:
        with fill(node.start(), LARGE).client() as client:
            assert client.ask(b"bop insert tree 1 1 create 0 0 0\r\nx") == b"CREATED_STORED"
        log, _ = checkpoint(node).stop().files().values()
        log.unlink()
        with node.start("--salvage").client() as client:
            assert has_all(node, LARGE) and client.ask(b"bop count tree 0..9") == b"COUNT=1"


def test_salvage_without_the_snapshot_keeps_the_spilled_segments_that_it_named(tmp_path):
    with Durable(tmp_path / "data", *SPILLING) as node:
        _, snapshot = checkpoint(fill(node.start(), LARGE)).stop().files().values()
        segments = {path.name for path in node.dir.glob("archive/*")}
        snapshot.unlink()
        checkpoint(node.start("--salvage")).stop()
        kept = {path.name for path in node.dir.glob("archive/damaged_*/*")}
        assert kept and kept | {path.name for path in node.dir.glob("archive/*")} >= segments


def write_until(node, condition):
    """Returns the keys that were stored meanwhile."""
    stored = []

    def write():
        if client.set(key := b"new%d" % len(stored), key.ljust(20)) == b"STORED":
            stored.append(key)
        return condition()

    with node.client() as client:
        wait_for(write, "the node to notice", seconds=20)
    return stored


@pytest.mark.parametrize(
    "command", ["rm -r $0", "rm $0/*", "rm $0/cmdlog_*", "rm $0/snapshot_*", "truncate -s 0 $0/cmdlog_*"]
)
def test_what_is_removed_under_a_running_node_is_written_anew(node, command):
    subprocess.run(["sh", "-c", command, node.dir], check=True)
    stored = write_until(node, lambda: "takes writes again" in node.log())
    assert "writes are refused" in node.log() and node.readiness()[0] == 200
    assert "in use" in ramlog("serve", "-p", free_ports(1), "--data-dir", node.dir).stderr
    fill(node, keys=[b"last"]).kill()
    assert (node.dir / "ramlog.owner").exists()
    assert has_all(node.start(), keys=[*KEYS, b"later", *stored, b"last"])


@pytest.mark.parametrize("writes_on", [False, True])
def test_an_earlier_copy_of_the_command_log_is_noticed(node, writes_on):
    log, _ = node.files().values()
    earlier, newer = log.read_bytes(), [b"newer%d" % n for n in range(90)]
    fill(node, keys=newer)
    time.sleep(1)
    log.write_bytes(earlier)
    stored = write_until(node, lambda: "takes writes again" in node.log()) if writes_on else []
    assert has_all(node.stop().start(), keys=[*KEYS, *newer, *stored])


def test_a_stop_right_after_the_removal_writes_all_anew(node):
    shutil.rmtree(node.dir)
    assert has_all(node.stop().start())


def wait_until_refusing(node):
    stored = write_until(node, lambda: node.readiness()[0] == 503)
    assert "removed, moved or replaced" in node.readiness()[1]
    wait_for(lambda: "writes are refused" in node.log(), "the cause")
    with node.client() as client:
        assert client.set(b"refused", b"v").startswith(b"SERVER_ERROR") and client.get(b"later")
    return stored


def test_a_node_whose_spilled_values_went_too_waits_for_a_checkpoint(tmp_path):
    with Durable(tmp_path / "data", *SPILLING) as node, fill(node.start(), LARGE).client() as client:
        node.dir.rename(tmp_path / "away")
        shutil.rmtree(tmp_path / "away")
        wait_for(lambda: "has been removed" in node.log(), "the node to notice", seconds=20)
        time.sleep(2)
        assert client.set(b"refused", b"v").startswith(b"SERVER_ERROR") and not node.dir.exists()
        fill(checkpoint(node), keys=[b"last"])
        wait_for((node.dir / "archive").is_dir, "a new archive")
        assert has_all(node.kill().start(), keys=[b"last"])


@pytest.mark.parametrize("pattern", ["data", "data/cmdlog_*", "data/snapshot_*"])
def test_writes_are_refused_until_what_was_moved_is_back(node, tmp_path, pattern):
    (path,) = tmp_path.glob(pattern)
    path.rename(tmp_path / "away")
    stored = wait_until_refusing(node)
    (tmp_path / "away").rename(path)
    wait_for(lambda: node.readiness()[0] == 200, "writes to resume")
    assert has_all(fill(node, keys=[b"last"]).kill().start(), keys=[*KEYS, *stored, b"last"])


def test_a_directory_that_was_swapped_is_not_written_over(node, tmp_path):
    shutil.copytree(node.dir, tmp_path / "copy")
    node.dir.rename(tmp_path / "old")
    (tmp_path / "copy").rename(node.dir)
    shutil.rmtree(tmp_path / "old")
    before = {path: path.read_bytes() for path in node.files().values()}
    wait_until_refusing(node)
    with node.client() as client:
        assert b"is not a file that this node wrote" in client.ask(b"checkpoint")
    node.process.terminate()
    assert node.process.wait(60) == 1 and "the next start will not find all the data" in node.log()
    assert {path: path.read_bytes() for path in node.files().values()} == before


def test_after_an_unmount_only_a_checkpoint_writes_to_the_disk_below(tmp_path):
    """In a mount namespace that only the node sees."""
    port = free_ports(1)
    with Durable(tmp_path / "data", "-m", 64, "--http", port) as node:
        node.readiness = lambda: http(port, "/readyz")
        node.dir.mkdir()
        mount = f'mount -t tmpfs none "{node.dir}" && exec "$@"'
        node.start(wrapper=["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"])
        fill(node, keys=[*KEYS, b"later"])
        enter = ["nsenter", "--target", str(node.process.pid), "--user", "--mount", "--preserve-credentials"]
        subprocess.run([*enter, "umount", "--lazy", node.dir], check=True)
        stored = wait_until_refusing(node)
        assert not tree(node.dir)
        fill(checkpoint(node), keys=[b"last"])
        wait_for((node.dir / "ramlog.owner").exists, "the directory to be claimed")
        assert has_all(node.kill().start(), keys=[*KEYS, *stored, b"last"])


@pytest.mark.parametrize("has_record", [True, False])
def test_fsck_misses_a_whole_archive(tmp_path, has_record):
    with Durable(tmp_path / "data", *SPILLING) as node:
        fill(node.start(), LARGE).stop()
    if not has_record:
        remove_records(tmp_path)
    assert ramlog("fsck", node.dir).returncode == 0
    shutil.rmtree(node.dir / "archive")
    done = ramlog("fsck", node.dir)
    assert done.returncode == 1 and "spilled segments not found" in done.stdout


@pytest.mark.parametrize("lost", ["data", "logs", "far"])
def test_fsck_follows_a_node_that_is_spread_out(tmp_path, lost):
    flags = ["--logs-path", tmp_path / "logs", "--archive-path", tmp_path / "far"]
    with Durable(tmp_path / "data", *SPILLING, *flags) as node:
        checkpoint(fill(node.start(), LARGE)).stop()
    left = tmp_path / ("logs" if lost == "data" else "data")
    assert ramlog("fsck", left).returncode == 0
    (tmp_path / lost).rename(tmp_path / "moved")
    assert ramlog("fsck", left).returncode == 1
    remove_records(tmp_path)
    assert ramlog("fsck", *filter(lambda path: path.is_dir(), tmp_path.iterdir())).returncode == 0


def test_fsck_accepts_a_copy_of_a_snapshot_alone(node, tmp_path):
    _, snapshot = node.files().values()
    (tmp_path / "copy").mkdir()
    shutil.copy(snapshot, tmp_path / "copy")
    assert ramlog("fsck", tmp_path / "copy").returncode == 0


def test_fsck_finds_the_members_archives_elsewhere(tmp_path):
    with Cluster(tmp_path / "c", *SPILLING, "--archive-path", tmp_path / "far", nodes=2) as cluster:
        checkpoint(fill(cluster.up(), LARGE, [b"%d" % n for n in range(600)])).stop()
    done = ramlog("fsck", cluster.dir)
    assert done.returncode == 0 and "were not read through" in done.stdout


def test_fsck_misses_a_members_archive(tmp_path):
    with Cluster(tmp_path, *SPILLING, nodes=2) as cluster:
        checkpoint(fill(cluster.up(), LARGE, [b"%d" % n for n in range(600)])).stop()
    assert ramlog("fsck", tmp_path).returncode == ramlog("fsck", cluster.node_dir(0)).returncode == 0
    for path in tmp_path.glob("node-*/archive/*"):
        path.unlink()
    assert "spilled segments not found" in ramlog("fsck", tmp_path).stderr
    (cluster.node_dir(1) / "archive").rmdir()
    assert "node-1/archive is missing" in ramlog("fsck", cluster.node_dir(1)).stderr


def test_a_start_in_an_emptied_directory_warns(node):
    assert "starts empty" not in node.log()
    for path in node.stop().files().values():
        path.unlink()
    assert "its snapshot and command log are gone; the node starts empty" in node.start().log()
