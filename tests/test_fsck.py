"""`ramlog fsck`."""

import re
import tarfile

import pytest
from harness import ROOT, TINY, Cluster, Durable, bench, ramlog, wait_for


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """A directory with every kind of file: a lone node that has spilled, and a cluster."""
    root = tmp_path_factory.mktemp("files")
    with Durable(root / "node", *TINY, "--ssd-cache", f"{root}/ssd:2m") as node, node.start().client() as client:
        bench(node.ports, "--workload", "fill", "--keys", 4000, "--value-size", 2000)
        assert (client.ask(b"checkpoint"), client.set(b"after", b"it" * 100)) == (b"OK", b"STORED")
        wait_for(lambda: node.stats("tier")["ssd_files"], "the cache to fill")
        assert "stop the node first" in ramlog("fsck", node.dir).stderr
        node.stop()
    with Cluster(root / "cluster", *TINY, nodes=2) as cluster:
        bench(cluster.up().ports, "--workload", "fill", "--keys", 5000)
        cluster.stop()
    return root


def find(root, pattern):
    """A replica's header says whether it is closed."""
    pattern, _, closed = pattern.partition("?")
    return next(path for path in sorted(root.glob(pattern)) if not closed or path.read_bytes()[12] == int(closed))


@pytest.mark.parametrize(
    "pattern",
    [
        "node/snapshot_*",
        "node/cmdlog_*",
        "node/archive/*",
        "ssd/*.spilled_*",
        "ssd/*.metadata",
        "cluster/node-0/replicas/*?0",
        "cluster/node-0/replicas/*?1",
        "cluster/metadata",
    ],
)
def test_one_flipped_bit_is_found_wherever_it_is(stopped, rng, pattern):
    path = find(stopped, pattern)
    sound = path.read_bytes()
    for offset in [0, 9, len(sound) // 2, len(sound) - 2, len(sound) - 1, *rng.choices(range(len(sound)), k=10)]:
        spoilt = bytearray(sound)
        spoilt[offset] ^= 1 << rng.randrange(8)
        path.write_bytes(spoilt)
        done = ramlog("fsck", path.parent)
        unchanged = path.read_bytes() == spoilt
        path.write_bytes(sound)
        assert done.returncode == 1 and unchanged, f"offset {offset}: {done.stdout}"
        assert int(re.search(rf"{re.escape(str(path))} .*offset (\d+)", done.stdout)[1]) <= offset
    assert ramlog("fsck", stopped).returncode == 0


@pytest.mark.parametrize("name", ["cluster-map", "cluster-map.alt", "log-progress", "own-progress"])
def test_damage_to_what_a_member_remembers_is_found(stopped, name):
    path = stopped / "cluster/node-0" / name
    sound = path.read_bytes()
    path.write_bytes(sound.replace(b'":', b'" :', 1))
    done = ramlog("fsck", path.parent)
    path.write_bytes(sound)
    assert done.returncode == 1 and f"{path} is damaged" in done.stdout


@pytest.mark.parametrize("name", ["archive/*", "cmdlog_*"])
def test_a_missing_file_is_named(stopped, tmp_path, name):
    paths = {path: path.rename(tmp_path / path.name) for path in list(stopped.glob(f"node/{name}"))}
    done = ramlog("fsck", stopped / "node")
    for path, moved in paths.items():
        moved.rename(path)
    assert re.search("spilled segments not found here|has no command log", done.stdout)
    assert done.returncode == 1


def test_a_killed_node_and_a_torn_tail_are_sound(tmp_path):
    with Durable(tmp_path / "data", "-m", 64) as node:
        bench(node.start().ports, "--workload", "fill", "--keys", 5000, "--connections", 1)
        log = next(node.kill().dir.glob("cmdlog_*"))
        written = log.read_bytes()
        assert written.endswith(bytes(1000)), "short appends have zeros ahead of them"
        assert ramlog("fsck", node.dir).stdout.startswith("checked 2 files")
        log.write_bytes(written.rstrip(b"\0")[:-70])
        done = ramlog("fsck", node.dir)
        assert done.returncode == 0 and f"{log} has a torn tail" in done.stdout


@pytest.mark.parametrize("fixture", sorted((ROOT / "tests/fixtures").glob("*.tar.*")), ids=lambda path: path.name)
def test_every_format_is_sound(tmp_path, fixture):
    with tarfile.open(fixture) as archive:
        archive.extractall(tmp_path, filter="tar")
    assert "; 0 faults" in ramlog("fsck", tmp_path).stdout


def test_a_directory_with_no_data_is_not_called_sound(tmp_path):
    assert "holds no data" in ramlog("fsck", tmp_path).stderr
    assert "is no directory" in ramlog("fsck", tmp_path / "missing").stderr and not (tmp_path / "missing").exists()
