"""`ramlog backup` and `ramlog restore`."""

import contextlib
import os
import pty
import re
import shutil
import subprocess
import tarfile

from contents import add_collections, assert_equal, contents, fill
from harness import BINARY, ROOT, TINY, Client, Cluster, Durable, Node, bench, ramlog, set_request, wait_for

SPILLING = [*TINY, "--when-full", "spill", "--dialect", "arcus"]


def to(server, node=0):
    return "--server", f"127.0.0.1:{server.ports[node]}"


def succeed(*args):
    done = ramlog(*args)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def checkpoint(cluster, *nodes):
    for node in nodes:
        with cluster.client(node) as client:
            assert client.ask(b"checkpoint") == b"OK"


def test_a_clusters_snapshots_and_its_backup_restore_into_other_sizes(tmp_path, rng):
    with Cluster(tmp_path / "four", *SPILLING) as cluster, cluster.up().client() as client:
        fill(client, rng, 4000, longest=20_000)
        add_collections(client)
        special = b"set sticky 0 -1 1\r\nx\r\nmop insert hidden f 1 create 0 0 0 error unreadable\r\nx\r\n"
        assert client.say(special + b"set gone:k 0 0 1\r\nx\r\nflush_prefix gone\r\n").endswith(b"STORED\r\nOK\r\n")
        original = contents(client)
        assert sum(cluster.stats(node, "tier")["spilled_items"] for node in range(4)) > 100
        checkpoint(cluster, 0, 1, 2, 3)
        assert f"backed up {len(original)} items" in succeed("backup", tmp_path / "backup", *to(cluster, 1))
        cluster.stop()

    def check(server):
        with Client(server.ports[-1]) as client:
            assert_equal(contents(client), original)
            assert client.say(b"getattr sticky expiretime\r\n") == b"ATTR expiretime=-1\r\nEND\r\n"
            assert client.say(b"setattr hidden readable=on\r\nmop get hidden 0 0\r\n").endswith(b"f 1 x\r\nEND\r\n")

    with Cluster(tmp_path / "three", "-m", 128, "--dialect", "arcus", nodes=3) as other:
        said = succeed("restore", *cluster.dir.glob("node-*/snapshot_*"), *to(other.up()))
        assert f"restored {len(original)} items, among them 8 collections with 3375 elements" in said
        check(other)
    shutil.rmtree(cluster.dir)
    with Node("-M", "--dialect", "arcus") as node:
        assert "0 faults" in succeed("fsck", tmp_path / "backup")
        succeed("restore", tmp_path / "backup", *to(node))
        check(node)


def test_a_backup_outlasts_a_failover_and_both_can_be_interrupted(tmp_path):
    keys, draft = ["--keys", 20_000, "--value-size", 3000], tmp_path / "backup/partial.snapshot"

    def started(*args, until):
        process = subprocess.Popen([BINARY, *map(str, args)], stdout=subprocess.PIPE, text=True)
        wait_for(until, "it to be under way", pause=0.001)
        return process

    with Cluster(tmp_path / "cluster", "-m", 128) as cluster, Node("-M") as node:
        bench(cluster.up().ports, "--workload", "fill", *keys)
        with started("backup", draft.parent, *to(cluster), until=draft.exists) as backup:
            backup.kill()
        assert "has no snapshot" in ramlog("restore", draft.parent, *to(node)).stderr
        draft.write_bytes(b"")
        with started("backup", draft.parent, *to(cluster), until=lambda: draft.stat().st_size) as backup:
            cluster.kill(0)
            assert "backed up 20000 items" in backup.communicate(timeout=120)[0]

        with Client(node.port) as client:
            with started("restore", draft.parent, *to(node), until=lambda: client.stats()["curr_items"]) as restore:
                restore.kill()
            assert "restored 20000 items" in succeed("restore", draft.parent, *to(node))
        assert bench(node.ports, "--workload", "check", *keys)["misses"] == 0


def test_what_is_left_out_is_counted_with_its_reason(tmp_path):
    with Durable(tmp_path / "data", *SPILLING) as source, source.start().client() as client:
        bench(source.ports, "--workload", "fill", "--keys", 5000, "--value-size", 2000)
        client.say(b"set brief 0 2 1\r\nx\r\nset large 0 0 5000\r\n%s\r\nset kept 0 0 3\r\nold\r\n" % bytes(5000))
        client.say(b"lop insert list 0 1 create 0 0 0\r\nx\r\nlop insert half 0 1 create 0 0 0\r\nx\r\n")
        assert client.ask(b"checkpoint") == b"OK"
        wait_for(lambda: client.get(b"brief") is None, "the expiry")
        source.stop()
    with Node() as node:
        assert "is a node's data directory" in ramlog("backup", source.dir, *to(node)).stderr
    (source.dir / "archive").rename(tmp_path / "far")
    with Node("-M", "-I", "4k") as node, Client(node.port) as client:
        client.say(b"set kept 0 0 3\r\nnew\r\nset list 0 0 1\r\nv\r\nlop create half 0 0 0 error unreadable\r\n")
        done = ramlog("restore", source.dir, *to(node), "--keep-existing")
        assert (
            done.returncode == 1 and "skipped 1: expired" in done.stdout and "skipped 2: the server has" in done.stdout
        )
        assert "failed 1: over the server's item_size_max of 4096 (first key: large)" in done.stdout
        assert "in no archive that was found; see --archive" in done.stdout
        assert (client.get(b"kept"), client.get(b"list")) == (b"new", b"v") and b"1 x" in client.say(
            b"lop get half 0\r\n"
        )

        client.say(b"delete kept\r\nsop create kept 0 0 0\r\n")
        assert "restored 5003 items" in ramlog("restore", source.dir, *to(node), "--archive", tmp_path / "far").stdout
        assert client.get(b"kept") == b"old" and b"1 x" in client.say(b"lop get list 0\r\n")


def test_a_dead_members_old_snapshot_brings_nothing_back(tmp_path):
    keys = [b"k%d" % n for n in range(200)]
    with Cluster(tmp_path, "-m", 64) as cluster, cluster.up().client() as client:
        client.say(b"".join(set_request(key, b"old") for key in keys) + b"mg placeholder N300\r\n")
        checkpoint(cluster, 0, 1, 2, 3)
        cluster.kill(3)
        cluster.wait_until_settled()
        client.say(b"".join(b"delete %s\r\n" % key for key in keys[:100]))
        client.say(b"".join(set_request(key, b"new") for key in keys[100:]))
        checkpoint(cluster, 0, 1, 2)
    with Node() as node, Client(node.port) as client:
        said = succeed("restore", tmp_path, *to(node), "--keep-existing")
        assert "a later snapshot has its slot" in said and "warning" not in said
        assert client.get_many([*keys, b"placeholder"]) == [(key, b"new") for key in keys[100:]]
        assert "warning: 3072 of a cluster's 4096 slots" in succeed("restore", cluster.node_dir(3), *to(node))


def test_a_value_that_a_backup_could_not_read_fails_in_its_restore_too(tmp_path):
    with Durable(tmp_path / "data", *SPILLING) as source, Node("-M") as node:
        bench(source.start().ports, "--workload", "fill", "--keys", 5000, "--value-size", 2000)
        source.stop()
        for path in (source.dir / "archive").iterdir():
            path.write_bytes(b"")
        runs = [ramlog("backup", tmp_path / "b", *to(source.start())), ramlog("restore", tmp_path / "b", *to(node))]
        [counts] = {re.search(r"(\d+) items; skipped 0; failed (\d+)", done.stdout).groups() for done in runs}
        assert [done.returncode for done in runs] == [1, 1] and sum(map(int, counts)) == 5000


def test_snapshots_of_the_third_format_restore_whole(tmp_path):
    with tarfile.open(ROOT / "tests/fixtures/snapshots-format-3.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    for name in ["members", "backup"]:
        with Node() as node, Client(node.port) as client:
            assert "warning" not in succeed("restore", tmp_path / name, *to(node))
            assert client.get_many([b"k%d" % n for n in range(20)]) == [(b"k%d" % n, b"%d" % n) for n in range(20)]
            assert client.say(b"bop get tree 0..9\r\n") == b"VALUE 5 1\r\n1 0x0F 1 x\r\nEND\r\n"


def test_a_damaged_snapshot_is_refused_before_any_write(tmp_path):
    with Node() as source, Node() as target, Client(target.port) as client:
        bench(source.ports, "--workload", "fill", "--keys", 100_000)
        succeed("backup", tmp_path, *to(source))
        [snapshot] = tmp_path.iterdir()
        with open(snapshot, "r+b") as file:
            file.seek(10 << 20)
            file.write(b"damage")
        assert f"{snapshot} is damaged at offset" in ramlog("restore", snapshot, *to(target)).stderr
        assert client.stats()["curr_items"] == 0


def test_writes_after_the_snapshot_are_named_and_can_be_had(tmp_path, rng):
    with Durable(tmp_path / "data", "-m", 64) as source, source.start().client() as client:
        fill(client, rng, 300)
        assert client.ask(b"checkpoint") == b"OK"
        add_collections(client)
        assert client.ask(b"delete k1") == b"DELETED"
        original = contents(client)
    with Node() as node, Client(node.port) as client:
        assert "flush the server and restore with --with-command-logs" in succeed("restore", source.dir, *to(node))
        assert client.get(b"k1") is not None
        assert client.ask(b"flush_all") == b"OK"
        succeed("restore", source.dir, *to(node), "--with-command-logs")
        assert_equal(contents(client), original)


def test_a_progress_bar_is_drawn_on_a_terminal_only(tmp_path):
    def on_terminal(*args):
        screen, terminal = pty.openpty()
        environment, shown = os.environ | {"TERM": "xterm"}, b""
        with (
            subprocess.Popen([BINARY, *map(str, args)], stderr=terminal, env=environment),
            contextlib.suppress(OSError),
        ):
            os.close(terminal)
            while more := os.read(screen, 4096):
                shown += more
        os.close(screen)
        return shown.decode()

    with Node() as node, Node() as other:
        bench(node.ports, "--workload", "fill", "--keys", 1000)
        commands = [["backup", tmp_path, *to(node)], ["restore", tmp_path, *to(node)], ["fsck", tmp_path]]
        for command in [*commands, ["import", "--from", to(node)[1], *to(other)]]:
            assert " left" in on_terminal(*command) and ramlog(*command).stderr == ""
