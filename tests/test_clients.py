"""Stock clients, unchanged, on one node and on a cluster."""

import json
import subprocess

import pylibmc
import pymemcache
import pytest
from harness import ROOT

pytestmark = pytest.mark.parametrize("server", ["durable node", "cluster"], indirect=True)
CLIENTS = ROOT / "tests/clients"


def output(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_memccapable(server):
    assert output("memccapable", "-h", "127.0.0.1", "-p", server.ports[0], "-t", 30).count("[pass]") == 54


def test_pymemcache(server, client):
    addresses = [("127.0.0.1", port) for port in server.ports]
    stock, items = pymemcache.HashClient(addresses, default_noreply=False), {f"k{n}": b"%d" % n for n in range(100)}
    assert stock.set_many(items) == [] and stock.get_many(list(items)) == items
    _, token = stock.gets("k1")
    assert [stock.cas("k1", b"40", token), stock.cas("k1", b"0", token), stock.incr("k1", 2)] == [True, False, 42]
    assert [stock.add("k1", b"0"), stock.touch("k1", 9), stock.delete("k1"), stock.get("k1")] == [0, 1, 1, None]
    stock.close()


@pytest.mark.parametrize("binary", [False, True])
def test_pylibmc(server, client, binary):
    stock = pylibmc.Client([f"127.0.0.1:{port}" for port in server.ports], binary=binary, behaviors={"cas": True})
    items = {f"k{n}": {"number": n} for n in range(100)}
    assert stock.set_multi(items) == [] and stock.get_multi([*items, "missing"]) == items
    _, token = stock.gets("k1")
    assert [stock.cas("k1", 40, token), stock.cas("k1", 0, token), stock.incr("k1", 2)] == [True, False, 42]
    assert [stock.add("k1", 0), stock.touch("k1", 9), stock.delete("k1"), stock.get("k1")] == [0, 1, 1, None]
    assert sum(int(stats["curr_items"]) for _, stats in stock.get_stats()) >= 99


@pytest.mark.parametrize("protocol", ["text", "binary"])
def test_php_and_its_sessions(server, client, protocol):
    for visit, port in enumerate([server.ports[0], server.ports[-1]], 1):
        seen = json.loads(output("php", CLIENTS / "client.php", port, protocol, "session1"))
        assert seen == [visit, True, False, False, 7, True, 100_000, True, {"a": "new", "n": 7}]


def test_dalli(server, client):
    seen = json.loads(output("ruby", CLIENTS / "client.rb", server.ports[0]))
    assert seen == [{"x": 1, "y": 2}, True, 40, 42, 7, "once", True, 49, True]


def test_spymemcached(server):
    seen = output("java", "-cp", "/usr/share/java/spymemcached.jar", CLIENTS / "Client.java", server.ports[0])
    assert seen.splitlines() == ["[OK, EXISTS, false, true, 40, 42, true, {a=two!, n=42}, true, true]"] * 2
