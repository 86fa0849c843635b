"""ARCUS's commands beyond what the recordings have, and the limits of each."""

import threading
import time

import pytest
from harness import TINY, Client, Cluster, Durable, set_request, wait_for


def test_its_dialect(arcus):
    assert (arcus.ask(b"version"), arcus.ask(b"ready"), arcus.ask(b"scrub")) == (b"VERSION 1.15.0", b"READY", b"OK")
    assert arcus.ask(b"nonsense") == b"ERROR unknown command"
    key = b"k" * 16_000
    assert (arcus.set(key, b"sticky", expiry=-1), arcus.get(key)) == (b"STORED", b"sticky")
    assert arcus.say(b"getattr %s expiretime\r\n" % key) == b"ATTR expiretime=-1\r\nEND\r\n"
    assert arcus.set(key + b"k", b"v") == b"CLIENT_ERROR bad command line format"


def test_a_pipe_stops_at_an_error_even_across_masters(arcus):
    trees = [b"t%d" % number for number in range(20)]
    inserts = [b"bop insert %s 1 1 create 0 0 0 pipe\r\nx\r\n" % tree for tree in trees]
    reply = arcus.say(b"".join([*inserts[:10], b"bop incr t0 1 1 pipe\r\n", *inserts[10:], b"bop delete t0 1\r\n"]))
    error = b"CLIENT_ERROR cannot increment or decrement non-numeric value\r\nPIPE_ERROR bad error\r\n"
    assert reply == b"RESPONSE 11\r\n" + b"CREATED_STORED\r\n" * 10 + error
    assert [arcus.ask(b"bop count %s 1" % tree) for tree in trees] == [b"COUNT=1"] * 10 + [b"NOT_FOUND"] * 10


@pytest.mark.parametrize(("length", "end"), [(500, b"END"), (700, b"PIPE_ERROR command overflow")])
def test_a_pipe_takes_500_commands(arcus, length, end):
    arcus.ask(b"lop create l 0 0 0")
    reply = arcus.say(b"lop insert l 0 1 pipe\r\nx\r\n" * (length - 1) + b"lop insert l 0 1\r\nx\r\n")
    assert reply == b"RESPONSE 500\r\n" + b"STORED\r\n" * 500 + end + b"\r\n"
    assert arcus.say(b"getattr l count\r\n") == b"ATTR count=500\r\nEND\r\n"


def test_smget_merges_thousands_of_trees(arcus, rng):
    elements = sorted({(rng.randrange(5000), b"t%d" % rng.randrange(3000)) for _ in range(9000)}, reverse=True)
    arcus.say(b"".join(b"bop insert %s %d 1 create 0 0 0\r\nx\r\n" % (key, bkey) for bkey, key in elements))
    keys = b" ".join({key for _, key in elements})
    for offset, ending in ((0, b" duplicate"), (30, b"")):
        sizes = (len(keys), keys.count(b" ") + 1, offset, ending, keys)
        lines = arcus.say(b"bop smget %d %d 9999..0 %d 1000%s\r\n%s\r\n" % sizes).split(b"\r\n")
        assert lines[1:1001] == [b"%s 0 %d 1 x" % (key, bkey) for bkey, key in elements[offset : offset + 1000]]
        assert (lines[1001], lines[-2]) == (b"MISSED_KEYS 0", b"DUPLICATED")


@pytest.mark.parametrize(
    ("request_", "error"),
    [
        (b"lop insert l 0 16383 create 0 0 0\r\n" + b"x" * 16383, b"CLIENT_ERROR too large value"),
        (b"set k 0 0 2000000\r\n" + b"x" * 2_000_000, b"CLIENT_ERROR object too large for cache"),
        (b"mget 20001 10001\r\n" + b"k " * 10_000 + b"k", b"CLIENT_ERROR bad value"),
        (b"mget 5 2\r\na b c", b"CLIENT_ERROR bad data chunk"),
        (b"bop mget 401 201 0..1 1\r\n" + b"k " * 200 + b"k", b"CLIENT_ERROR bad value"),
        (b"bop smget 1 1 0..1 2001 unique\r\nk", b"CLIENT_ERROR bad value"),
        (b"mop get m 251 1\r\n" + b"f" * 251, b"CLIENT_ERROR bad value"),
        (b"sop get s 1001", b"CLIENT_ERROR invalid: too many count"),
        (b"bop get b 0x" + b"00" * 32, b"CLIENT_ERROR bad command line format"),
        (b"scan key 0 match *a*b*c*d*", b"CLIENT_ERROR bad pattern string"),
        (b"config max_list_size 5", b"CLIENT_ERROR bad value"),
    ],
    ids=lambda it: it[:24].decode(),
)
def test_past_a_limit_comes_an_error_and_the_connection_stays_in_step(arcus, request_, error):
    assert arcus.say(request_ + b"\r\n") == error + b"\r\n"


def test_an_error_comes_before_the_claimed_bytes_do(arcus):
    assert arcus.ask(b"sop insert s 2000000000") == b"CLIENT_ERROR too large value"


def scan(client, what, options=b""):
    rows, cursor = [], b"0"
    while True:
        first, *found, _, _ = client.say(b"scan %s %s %s\r\n" % (what, cursor, options)).split(b"\r\n")
        _, count, cursor = first.split()
        assert int(count) == len(found)
        rows += [row.split() for row in found]
        if cursor == b"0":
            return rows


def test_scans_find_keys_by_pattern_and_type_and_count_prefixes(arcus):
    arcus.say(b"".join(set_request(b"p%d:%d" % (n % 30, n), b"v") for n in range(300)) + set_request(b"bare", b"v"))
    arcus.ask(b"sop create p1:set 0 0 0")
    assert sorted(scan(arcus, b"key", b"match p7:?7")) == [[b"p7:%d7" % n, b"K", b"0"] for n in (3, 6, 9)]
    assert scan(arcus, b"key", b"type S count 2000") == [[b"p1:set", b"S", b"0"]]
    counts = {b"p%d" % n: 10 + (n == 1) for n in range(30)} | {b"<null>": 1}
    assert sorted((name, int(count)) for name, count, *_ in scan(arcus, b"prefix", b"count 7")) == sorted(
        counts.items()
    )
    assert b"\r\nPREFIX p1 itm 11 kitm 10 litm 0 sitm 1 mitm 0 bitm 0 tsz " in arcus.say(b"stats prefixes\r\n")


def test_scans_give_each_key_that_stays_while_the_index_grows_and_shrinks(arcus_server, arcus):
    stay, done, sizes = {b"stay:%d" % n for n in range(3000)}, threading.Event(), []
    arcus.say(b"".join(set_request(key, b"v") for key in stay))

    def churn():
        with Client(arcus_server.ports[0]) as client:
            small = client.stats()["hash_bytes"]
            client.say(b"".join(b"set go:%d 0 0 0 noreply\r\n\r\n" % n for n in range(100_000)))
            sizes.extend([small, client.stats()["hash_bytes"]])
            client.ask(b"flush_prefix go")
            wait_for(lambda: client.stats()["hash_bytes"] < sizes[1], "the index to shrink")
        done.set()

    (thread := threading.Thread(target=churn)).start()
    while thread.is_alive():
        assert sorted(key for key, *_ in scan(arcus, b"key", b"count 200 match stay*")) == sorted(stay)
        dump = arcus.say(b"lru_crawler metadump all\r\n")
        assert dump.count(b"key=stay%3A") == len(stay) and dump.endswith(b"\nEND\r\n")
    assert done.is_set() and sizes[0] < sizes[1]


def test_flush_prefix_now_and_later(arcus):
    keys = [b"%s%d" % (prefix, n) for prefix in (b"a:", b"b:", b"ab:", b"") for n in range(20)]
    arcus.say(b"".join(set_request(key, b"v") for key in keys))
    replies = arcus.say(b"flush_prefix a\r\nflush_prefix a\r\nflush_prefix b 2\r\nflush_prefix <null>\r\n")
    assert replies == b"OK\r\nNOT_FOUND\r\nOK\r\nOK\r\n"
    assert [key for key, _ in arcus.get_many(keys)] == keys[20:60]
    wait_for(lambda: [key for key, _ in arcus.get_many(keys)] == keys[40:60], "the delayed flush")


def test_thousands_of_flushed_prefixes_stay_gone_after_a_restart(tmp_path):
    keys = [b"user%d:key" % n for n in range(1500)]
    with Durable(tmp_path / "data", *TINY) as node:
        with node.start().client() as client:
            client.say(b"".join(set_request(key, b"v") for key in keys))
            assert client.say(b"".join(b"flush_prefix user%d\r\n" % n for n in range(1400))) == b"OK\r\n" * 1400
        with node.kill().start().client() as client:
            assert [key for key, _ in client.get_many(keys)] == keys[1400:]


def test_a_flushed_prefix_and_a_scan_outlast_a_failover(tmp_path):
    keys = [b"%s:%d" % (prefix, n) for prefix in (b"now", b"later", b"stay") for n in range(500)]
    with Cluster(tmp_path, *TINY) as cluster, cluster.up().client(0) as client:
        client.say(b"".join(set_request(key, b"v") for key in keys))
        assert client.say(b"flush_prefix now\r\nflush_prefix later 2\r\n") == b"OK\r\n" * 2
        due = time.monotonic() + 3
        cluster.kill(3)
        assert sorted(key for key, *_ in scan(client, b"key", b"match stay*")) == sorted(keys[1000:])
        time.sleep(max(0, due - time.monotonic()))
        assert [key for key, _ in client.get_many(keys)] == keys[1000:]
        nodes = client.say(b"config get cluster\r\n").split(b"\n")[2].split()
        assert sorted(nodes) == [b"127.0.0.1|127.0.0.1|%d" % port for port in cluster.ports[:3]]
