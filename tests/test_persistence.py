"""A lone node's command log, snapshots and restarts, with real processes and files."""

import re
import shutil
import socket
import tarfile
import time

import pytest
from harness import (
    FORMATS,
    ROOT,
    TINY,
    Cluster,
    Durable,
    ServerError,
    bench,
    peak_resident_mb,
    ramlog,
    set_request,
    wait_for,
)
from workload import Workload

LOAD = ["--keys", 300_000, "--value-size", "1k"]


@pytest.fixture
def node(tmp_path):
    with Durable(tmp_path / "data") as node:
        yield node


def verify(node, workload):
    with node.client() as client:
        workload.verify(client)


def test_kills_in_mid_write_with_checkpoints_and_cleaning(node, rng):
    workload, flags = Workload(rng), [*TINY, "--chkpt-interval-min-logsize", 1]
    for _ in range(5):
        node.start(*flags)
        with workload.running(node.port):
            wait_for(lambda: "checkpoint started" in node.log(), "a checkpoint", pause=0.001)
            time.sleep(rng.random() ** 3 / 2)
            node.kill()
        verify(node.start(*flags), workload)
        verify(node.wait_until_loaded(), workload)
        node.kill()


def test_300000_items_through_a_checkpoint_and_kills_in_mid_checkpoint_and_mid_load(node):
    first_pair = node.start("-m", 500).files()
    assert [name.split("_")[0] for name in first_pair] == ["cmdlog", "snapshot"]
    assert bench(node.ports, "--workload", "fill", *LOAD)["errors"] == 0
    wait_for(lambda: not first_pair.keys() & node.files().keys(), "the first pair to go")
    assert len(node.files()) == 2 and "checkpoint finished" in node.log()

    with node.client() as client:
        client.send(b"checkpoint\r\n")
        wait_for((node.dir / "partial.snapshot").exists, "the snapshot to begin", pause=0.001)
        node.kill()
    assert len(node.files()) == 3

    with node.start("-m", 500).client() as client:
        assert client.say(b"delete %016d\r\nappend %016d 0 0 1\r\n!\r\n" % (1, 2)) == b"DELETED\r\nSTORED\r\n"
        assert client.stats("persistence")["recovery_in_progress"] == "true"
        node.kill()
    with node.start("-m", 500).client() as client:
        assert client.say(b"add %016d 0 0 1\r\n1\r\n" % 1) == b"STORED\r\n"
        assert client.get(b"%016d" % 2) == b"v" * 1024 + b"!"
    assert node.wait_until_loaded().stats("")["curr_items"] == 300_000
    assert bench(node.ports, "--workload", "check", *LOAD)["misses"] == 0

    before = {name: path.stat().st_mtime_ns for name, path in node.stop().files().items()}
    assert node.start("-m", 128).process.poll() == 1 and "raise -m" in node.log()
    assert {name: path.stat().st_mtime_ns for name, path in node.files().items()} == before
    assert node.start("-m", 500, "--instant-restart=false").stats("")["curr_items"] == 300_000


def test_overwriting_everything_during_checkpoints_at_ninety_percent_stays_within_the_margin(node):
    load = ["--keys", 340_000]
    bench(node.start("-m", 64).ports, "--workload", "fill", *load)
    with node.client() as client:
        client.send(b"checkpoint\r\n" * 10)
        assert bench(node.ports, "--workload", "fill", *load)["errors"] == 0
        assert [client.line() for _ in range(10)] == [b"OK"] * 10
    assert peak_resident_mb(node.process.pid) <= 64 + 40
    assert node.kill().start("-m", 64).wait_until_loaded().stats("")["curr_items"] == 340_000


def test_async_mode_is_on_disk_soon_and_a_clean_stop_loses_nothing(node, rng):
    workload = Workload(rng)
    with node.start("--durability", "async").client() as client:
        workload.write_batch(client)
        wait_for(lambda: (stats := node.stats())["fsync_lsn"] == stats["write_lsn"], "the log to be synced")
    verify(node.kill().start("--durability", "async"), workload)
    with workload.running(node.port):
        node.stop()
    verify(node.start(), workload)


def test_a_flush_outlives_a_kill_and_a_checkpoint(node):
    with node.start("--config", ROOT / "config/durable.toml").client() as client:
        client.say(set_request(b"a", b"1") + b"flush_all\r\n" + set_request(b"b", b"2"))
    for _ in range(2):
        with node.kill().start().client() as client:
            assert client.get_many([b"a", b"b"]) == [(b"b", b"2")]
            assert client.ask(b"checkpoint") == b"OK"


def test_a_full_disk_refuses_writes_until_there_is_room(node):
    """On a small file system, in a mount namespace that only the node sees."""
    node.dir.mkdir()
    mount = f'mount -t tmpfs -o size=8m none "{node.dir}" && exec "$@"'
    node.start("-m", 64, wrapper=["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"])
    assert node.process.poll() is None, "this test needs user and mount namespaces"
    inside = node.dir.parents[-1] / f"proc/{node.process.pid}/root" / node.dir.relative_to("/")
    (inside / "ballast").write_bytes(bytes(5 << 20))
    value = b"v" * 100_000
    with node.client() as client:
        stored = [key for n in range(20) if client.set(key := b"k%d" % n, value) == b"STORED"]
        assert b"No space left" in client.ask(b"checkpoint")
        assert sorted(path.name.split("_")[0] for path in inside.glob("[cps]*")) == ["cmdlog", "cmdlog", "snapshot"]
        stored += [key for n in range(20, 40) if client.set(key := b"k%d" % n, value) == b"STORED"]
        assert 20 < len(stored) < 40
        assert client.set(b"small", b"v").startswith(b"SERVER_ERROR the command log cannot be written")
        assert len(client.get_many(stored)) == len(stored)

        (inside / "ballast").unlink()
        wait_for(lambda: client.set(b"small", b"v") == b"STORED", "writes to resume")
        assert client.ask(b"checkpoint") == b"OK"
    shutil.copytree(inside, node.dir, dirs_exist_ok=True)
    with node.kill().start().client() as client:
        assert len(client.get_many([*stored, b"small"])) == len(stored) + 1


def test_damage_is_reported_spares_other_keys_and_can_be_salvaged(node):
    keys = [b"key%04d" % n for n in range(1000)]
    with node.start(*TINY).client() as client:
        client.say(b"".join(set_request(key, key * 100) for key in keys))
    log, _ = node.kill().files().values()
    damaged = log.read_bytes().replace(b"key0100" * 100, b"key0100" * 99 + b"damaged")
    log.write_bytes(damaged)

    assert node.start(*TINY, "--instant-restart=false").process.poll() == 1
    assert re.search(f"{log} is damaged at offset \\d+.*--salvage", node.log())
    with node.start(*TINY).wait_until_loaded().client() as client:
        with pytest.raises(ServerError, match="damaged"):
            client.get(keys.pop(100))
        assert client.get_many(keys) == [(key, key * 100) for key in keys]
        assert client.ask(b"checkpoint").startswith(b"SERVER_ERROR") and f"{log} is damaged" in node.log()

    for flags in (["--salvage"], []):
        with node.kill().start(*TINY, *flags).client() as client:
            assert client.get_many([b"key0100", *keys]) == [(key, key * 100) for key in keys]
    assert next(node.dir.glob(f"damaged_*/{log.name}")).read_bytes().startswith(damaged.rstrip(b"\0"))


def test_files_of_arcus_or_of_a_newer_format_are_refused_by_name(node):
    log, snapshot = node.start().stop().files().values()
    newer = snapshot.read_bytes().replace(b"RAMLOGSN\2", b"RAMLOGSN\77")
    for content, message in [(newer, "has format 63"), (bytes([12, 0, 0, 0]) + bytes(60), "is not a ramlog file")]:
        snapshot.write_bytes(content)
        assert node.start("--salvage").process.poll() == 1 and f"{snapshot} {message}" in node.log()
        assert snapshot.read_bytes() == content and list(node.files().values()) == [log, snapshot]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_arcus_settings(node, tmp_path, encoding):
    lines = ["# engine", "max_list_size=50000", "max_element_bytes=16KB", "use_persistence = TRUE  # on"]
    lines += [f"data_path={tmp_path}/d", f"logs_path={tmp_path}/l", "async_logging=true", "", "#use_persistence=false"]
    config = tmp_path / "default_engine.conf"
    config.write_bytes("\r\n".join(lines).encode(encoding))
    with node.start(
        "-E", "default_engine.so", "-e", f"config_file={config};chkpt_interval_pct_snapshot=50"
    ).client() as client:
        stats = client.stats("persistence")
        assert (stats["use_persistence"], stats["async_logging"], stats["chkpt_interval_pct_snapshot"]) == (
            "on",
            "true",
            50,
        )
        assert (
            client.say(b"config async_logging off\r\nconfig async_logging\r\n")
            == b"END\r\nasync_logging off\r\nEND\r\n"
        )
        assert client.ask(b"config chkpt_interval_min_logsize 7") == b"END"
        assert client.ask(b"config chkpt_interval_min_logsize x").startswith(b"CLIENT_ERROR")
        assert client.stats("persistence")["chkpt_interval_min_logsize"] == 7
    assert list(tmp_path.glob("d/snapshot_*")) and list(tmp_path.glob("l/cmdlog_*")) and not node.dir.exists()

    config.write_bytes("# engine\nasync_loging=true\n".encode(encoding))
    assert (
        "line 2: unknown setting `async_loging`; the nearest is `async_logging`"
        in ramlog("-e", f"config_file={config}").stderr
    )


def test_the_log_goes_to_syslog(node, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as daemon:
        daemon.bind(f"{tmp_path}/log")
        daemon.settimeout(60)
        # The node ends at this file, before it listens.
        node.dir.mkdir()
        (node.dir / "snapshot_20260101000000").write_bytes(bytes(100))
        node.start("-X", "syslog_logger.so", "--syslog", tmp_path / "log", "-E", "default_engine.so")
        assert re.match(rb"<30>ramlog\[\d+\]: .*default_engine.so", daemon.recv(1000))


def test_a_clusters_masters_make_checkpoints_and_change_mode(tmp_path):
    with Cluster(tmp_path, "-m", 64, nodes=3) as cluster, cluster.up().client(1) as client:
        client.say(b"".join(set_request(b"key%d" % n, b"value") for n in range(300)))
        assert client.say(b"checkpoint\r\ncheckpoint\r\nconfig async_logging on\r\n") == b"OK\r\nOK\r\nEND\r\n"
        (snapshot,) = cluster.node_dir(1).glob("snapshot_*")
        assert snapshot.read_bytes().count(b"value") == client.stats()["curr_items"] > 0
        stats = client.stats("persistence")
        assert (stats["async_logging"], stats["last_chkpt_snapshot_filesize_bytes"]) == (
            "true",
            snapshot.stat().st_size,
        )


@pytest.mark.parametrize("instant", ["true", "false"])
@pytest.mark.parametrize(("version", "dialect", "items"), FORMATS)
def test_each_format_opens_whole(node, instant, version, dialect, items):
    with tarfile.open(ROOT / f"tests/fixtures/node-format-{version}.tar.gz") as archive:
        archive.extractall(node.dir, filter="data")
    with node.start(f"--instant-restart={instant}", "--dialect", dialect).client() as client:
        expected = (node.dir / "expected").read_bytes()
        assert client.say((node.dir / "request").read_bytes()) == expected
    node.wait_until_loaded()
    wait_for(lambda: node.stats("")["curr_items"] == (items or expected.count(b"VALUE")), "the count of items")
