"""More data than memory: --when-full spill, with an SSD cache in front of the archive."""

import contextlib
import os
import shutil
import tarfile

import pytest
from harness import (
    ROOT,
    Client,
    Cluster,
    Durable,
    Node,
    ServerError,
    peak_resident_mb,
    ramlog,
    repeating,
    set_request,
    wait_for,
)
from workload import Workload

MEMORY_MB = 8
SMALL = ["-m", MEMORY_MB, "--segment-size", "256k"]
CACHE_MB = {"ssd-a": 5, "ssd-b": 12}


def cache_flags(directory):
    return [word for name, size in CACHE_MB.items() for word in ("--ssd-cache", f"{directory / name}:{size}m")]


def size_of(directory):
    """None if files came or went meanwhile."""
    with contextlib.suppress(FileNotFoundError):
        names = os.listdir(directory)
        size = sum((directory / name).stat().st_size for name in names)
        return size if names == os.listdir(directory) else None


@contextlib.contextmanager
def capacities_hold(directory, subdirectories=("",)):
    peaks = dict.fromkeys(CACHE_MB, 0)

    def watch():
        for name in CACHE_MB:
            peaks[name] = max(peaks[name], *(size_of(directory / name / sub) or 0 for sub in subdirectories))

    with repeating(watch, pause=0.02):
        yield
    assert all(size << 19 < peaks[name] <= size << 20 for name, size in CACHE_MB.items()), peaks


def damage(files):
    assert files
    for path in files:
        with contextlib.suppress(FileNotFoundError), open(path, "r+b") as file:
            file.seek(path.stat().st_size // 2)
            file.write(b"\xff" * 64)


def fill(server, workload, memory_mb):
    """Writes, overwrites and deletes, and leaves eight times the memory."""
    with server.client() as client:
        workload.write_all(client)
        assert not any(workload.write_batch(client) for _ in range(len(workload.keys) // 400))
    assert sum(len(value or b"") for (value,) in workload.possible.values()) >= 8 * memory_mb << 20


def verify(server, workload):
    with server.client() as client:
        workload.verify(client)


def test_a_node_holds_eight_times_its_memory_through_every_fault(tmp_path, rng):
    workload = Workload(rng, keys=11_000, repeats=3000)
    with Durable(tmp_path / "data", *SMALL, *cache_flags(tmp_path)) as node, capacities_hold(tmp_path):
        fill(node.start(), workload, MEMORY_MB)
        verify(node, workload)
        assert peak_resident_mb(node.process.pid) < MEMORY_MB + 40
        with node.client() as client:
            assert client.ask(b"checkpoint") == b"OK"
        assert node.stats()["last_chkpt_snapshot_filesize_bytes"] < MEMORY_MB << 20

        for _ in range(3):
            with workload.running(node.port):
                node.kill()
            verify(node.start(), workload)
        damage(list(tmp_path.glob("ssd-b/*spilled_*")))
        verify(node, workload)
        shutil.rmtree(tmp_path / "ssd-a", ignore_errors=True)
        with workload.running(node.port):
            wait_for(
                lambda: node.stats("tier")["ssd_failed_disks"] == 1 or shutil.rmtree(tmp_path / "ssd-a", True),
                "the drop",
            )
        verify(node, workload)
        assert peak_resident_mb(node.process.pid) < MEMORY_MB + 40

        shutil.rmtree(node.kill().dir.with_name("ssd-b"))
        verify(node.start(), workload)
        stats = node.stats("tier")
        assert stats["ssd_disks"] == 2 and stats["ssd_misses"] > 0 and stats["failed_reads"] == 0


def test_a_cluster_holds_eight_times_its_memory_through_every_fault(tmp_path, rng):
    workload, nodes = Workload(rng, keys=11_000, repeats=6000), [f"node-{n}" for n in range(4)]
    flags = ["-m", 4, "--segment-size", "256k", *cache_flags(tmp_path)]

    def copies():
        names = [path.name for path in tmp_path.glob("cluster/node-*/archive/*") if path.suffix != ".partial"]
        return {names.count(name) for name in set(names)}

    with Cluster(tmp_path / "cluster", *flags) as cluster, capacities_hold(tmp_path, nodes):
        fill(cluster.up(), workload, 4 * 4)
        damage(list(tmp_path.glob("ssd-b/node-0/*spilled_*")))
        shutil.rmtree(tmp_path / "ssd-a/node-1", ignore_errors=True)
        with workload.running(cluster.ports[0]):
            cluster.kill(3)
            shutil.rmtree(cluster.node_dir(3) / "archive")
            cluster.wait_until_settled(replicated=False)
        damage(list(cluster.node_dir(1).glob("archive/*"))[::4])
        verify(cluster, workload)
        cluster.start(3)
        cluster.wait_until_balanced()
        wait_for(lambda: copies() == {3}, "three copies of each segment", pause=0.2)
        assert all(peak_resident_mb(pid) < 4 + 64 for pid in cluster.pids.values())

        assert ramlog("cluster", "drain", "--server", f"127.0.0.1:{cluster.ports[2]}").returncode == 0
        cluster.kill_all()
        shutil.rmtree(cluster.node_dir(2) / "archive")
        cluster.up().wait_until_settled()
        verify(cluster, workload)

        with cluster.client() as client:
            assert client.ask(b"flush_all") == b"OK"
        wait_for(lambda: not list(tmp_path.glob("cluster/*/archive/*")), "the archives to empty", pause=0.2)


def flood(client, megabytes, prefix=b"filler"):
    for megabyte in range(megabytes):
        requests = b"".join(set_request(b"%s%d.%d" % (prefix, megabyte, n), b"f" * 16384) for n in range(64))
        assert client.say(requests) == b"STORED\r\n" * 64


def test_every_command_treats_a_spilled_item_like_any_other(tmp_path):
    text, number = b"t" * 100, b"41".ljust(100)
    lines = [
        b"get %s", b"gets %s", b"gat 100 %s", b"touch %s 100", b"delete %s", b"incr %s 1", b"add %s 0 0 1\r\nx",
        b"append %s 0 0 1\r\nx", b"prepend %s 0 0 1\r\nx", b"replace %s 0 0 1\r\nx", b"cas %s 0 0 1 77\r\nx",
        b"mg %s s f c", b"mg %s v s", b"mg %s v T100", b"md %s I E5", b"md %s x", b"ma %s v", b"ms %s 1 MA\r\nx",
        b"bop insert %s 1 1\r\nx", b"getattr %s flags type", b"setattr %s expiretime=100",
    ]  # fmt: skip
    cases = [(b"%d:%d" % (n, m), line, value) for n, line in enumerate(lines) for m, value in enumerate((text, number))]
    replies = []
    for flags in ([], ["--when-full", "spill", "--data-dir", tmp_path]):
        with Node(*SMALL, *flags) as node, Client(node.port) as client:
            client.say(b"".join(b"ms %s 100 F7 E77\r\n%s\r\n" % (key, value) for key, _, value in cases))
            flood(client, 2 * MEMORY_MB if flags else 0)
            replies.append([client.say(line % key + b"\r\nmg %s v f s\r\n" % key) for key, line, _ in cases])
            assert not flags or client.stats("tier")["ssd_misses"] >= len(cases) * 0.7
    assert replies[0] == replies[1]


def test_the_cache_comes_back_warm_and_dead_space_is_given_back(tmp_path):
    with Durable(tmp_path / "data", *SMALL, "--ssd-cache", f"{tmp_path}/ssd:100m") as node:
        keys = [b"filler%d.%d" % (megabyte, n) for megabyte in range(40) for n in range(64)]
        with node.start().client() as client:
            flood(client, 40)
        with node.kill().start().client() as client:
            assert len(client.get_many(keys)) == len(keys)
            assert client.stats("tier")["ssd_misses"] == 0 and client.stats("tier")["ssd_hits"] > 2000
            client.say(b"".join(b"delete %s\r\n" % key for n, key in enumerate(keys) if n % 8))
        for directory in (node.dir / "archive", tmp_path / "ssd"):
            wait_for(lambda: (size_of(directory) or 1 << 30) < 12 << 20, "the files to shrink")  # noqa: B023
        # Also without the flag that made it spill.
        node.flags = node.flags[:-2]
        with node.kill().start().client() as client:
            assert [key for key, _ in client.get_many(keys)] == keys[::8]


def test_a_missing_archive_refuses_writes_with_the_cause_and_loses_nothing(tmp_path):
    archive, away = tmp_path / "far/archive", tmp_path / "away"
    flags = ["--when-full", "spill", "--archive-path", archive]
    with Durable(tmp_path / "data", *SMALL, *flags) as node, node.start().client() as client:
        flood(client, 12)
        archive.rename(away)
        reply = next(r for n in range(1000) if (r := client.set(b"k%d" % n, b"v" * 16384)) != b"STORED")
        assert reply.startswith(b"SERVER_ERROR") and b"archive" in reply and str(archive) in node.log()
        assert client.get(b"filler11.63") == b"f" * 16384
        with pytest.raises(ServerError, match="spilled value cannot be read"):
            client.get(b"filler0.0")
        away.rename(archive)
        wait_for(lambda: client.set(b"again", b"v" * 16384) == b"STORED", "writes to resume")
        assert client.get(b"filler0.0") == b"f" * 16384


def test_when_keys_fill_the_memory_writes_are_refused_and_nothing_is_dropped(tmp_path):
    with Durable(tmp_path / "data", *SMALL, "--when-full", "spill") as node:
        stored, replies = [], [b"STORED"]
        with node.start().client() as client:
            while set(replies) == {b"STORED"}:
                keys = [b"%0200d" % n for n in range(len(stored), len(stored) + 200)]
                replies = client.say(b"".join(set_request(key, key * 2) for key in keys)).splitlines()
                stored += [key for key, reply in zip(keys, replies, strict=True) if reply == b"STORED"]
        assert b"SERVER_ERROR out of memory storing object" in replies and len(stored) > 24_000
        with node.kill().start().client() as client:
            assert client.get_many(stored) == [(key, key * 2) for key in stored]


def test_a_cluster_keeps_the_segments_that_a_snapshot_names(tmp_path):
    with Cluster(tmp_path, *SMALL, "--when-full", "spill", nodes=3) as cluster, cluster.up().client(0) as client:
        flood(client, 36)
        assert client.ask(b"checkpoint") == b"OK" and client.ask(b"flush_all") == b"OK"
        all_of_them = cluster.stats(1, "tier")["archive_bytes"]
        wait_for(lambda: cluster.stats(1, "tier")["archive_bytes"] < all_of_them / 2, "the others' segments to go")
        assert cluster.stats(1, "tier")["archive_bytes"] > all_of_them / 5
        cluster.kill(0)
        cluster.wait_until_settled(replicated=False)
        cluster.start(0)
        cluster.wait_until_balanced()
        assert cluster.stats(1, "tier")["archive_bytes"] > all_of_them / 5
        with cluster.client(0) as restarted:
            assert restarted.ask(b"checkpoint") == b"OK"
        wait_for(lambda: cluster.stats(1, "tier")["archive_bytes"] == 0, "the rest to go")


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_of_archive_and_cache_opens_whole(tmp_path, version):
    with tarfile.open(ROOT / f"tests/fixtures/spilled-format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    megabytes = [*(b"filler%d" % n for n in range(8)), b"later0", b"later1"]
    keys = [b"%s.%d" % (megabyte, n) for megabyte in megabytes for n in range(64)]
    with (
        Durable(tmp_path / "data", *SMALL, "--ssd-cache", f"{tmp_path}/ssd:2m") as node,
        node.start().client() as client,
    ):
        assert client.stats("tier")["ssd_files"] > 0
        assert client.get_many(keys) == [(key, b"f" * 16384) for key in keys]
        assert client.stats("tier")["spilled_items"] > 100
