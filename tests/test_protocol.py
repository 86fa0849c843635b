"""What clients do, on one node and through a cluster."""

import re
import time

import pytest
from harness import Client, set_request, wait_for

BAD_LINE = b"CLIENT_ERROR bad command line format\r\n"
LONG_KEY = b"k" * 251


def test_trailing_spaces_and_bare_newlines(client):
    assert client.say(b"set a 1 0 1 \nx\r\nget a  \n") == b"STORED\r\nVALUE a 1 1\r\nx\r\nEND\r\n"
    assert client.say(b"stats \r\n").startswith(b"STAT pid ")


def test_a_request_split_at_any_byte(client):
    request = b"set a 5 0 4\r\nx\r\ny\r\ngat 100 b a\r\ndelete a\r\n"
    for cut in range(1, len(request)):
        client.send(request[:cut])
        time.sleep(0.002)  # So that the halves are likely to be read apart.
        assert client.say(request[cut:]) == b"STORED\r\nVALUE a 5 4\r\nx\r\ny\r\nEND\r\nDELETED\r\n"


@pytest.mark.parametrize("group", ["", "settings", "slabs", "items", "log", "cluster"])
def test_stats_have_three_words_a_line(client, group):
    client.say(b"".join(set_request(b"k%d" % n, b"v") for n in range(100)))
    *lines, last = client.say(f"stats {group}\r\n".encode()).splitlines()
    assert last == b"END"
    assert lines and all(re.fullmatch(rb"STAT \S+ \S+", line) for line in lines)


def test_stats_count_requests(client):
    assert client.ask(b"stats reset") == b"RESET"
    client.say(b"set a 0 0 1\r\n1\r\nget a b\r\nincr a 1\r\ndelete b\r\ncas a 0 0 1 0\r\n1\r\ntouch a 5\r\n")
    expected = {"cmd_get": 2, "get_hits": 1, "get_misses": 1, "cmd_set": 2, "total_items": 1, "incr_hits": 1}
    expected |= {"delete_misses": 1, "cas_badval": 1, "touch_hits": 1, "limit_maxbytes": 128 << 20, "evictions": 0}
    assert expected.items() <= client.stats().items()


def test_version_verbosity_and_quit(client):
    assert re.fullmatch(rb"VERSION 1\.6\.\d+", client.ask(b"version"))
    assert client.say(b"verbosity 1\r\nverbosity 0 noreply\r\n") == b"OK\r\n"
    assert client.stats("settings")["verbosity"] == 0
    assert client.say(b"set a 0 0 1\r\nx\r\nquit\r\nget a\r\n") == b"STORED\r\n<closed>"


def test_noreply(client):
    request = b"set a 0 0 1 noreply\r\nx\r\nadd a 0 0 1 noreply\r\ny\r\nincr a 1 noreply\r\nget a\r\n"
    assert client.say(request) == b"VALUE a 0 1\r\nx\r\nEND\r\n"


def test_cas_succeeds_once_and_touch_keeps_the_token(client):
    client.set(b"a", b"1")
    token = client.say(b"gets a\r\n").split()[4]
    assert client.say(b"touch a 100\r\ngats 200 a\r\n").split()[5] == token
    cas = b"cas a 0 0 1 %s\r\n2\r\n" % token
    assert client.say(cas + cas) == b"STORED\r\nEXISTS\r\n"
    assert client.get(b"a") == b"2"


def test_expiry(client):
    for expiry, stays in [(-1, False), (2592000, True), (2592001, False), (int(time.time()) + 100, True)]:
        assert client.set(b"a", b"v", expiry) == b"STORED"
        assert (client.get(b"a") is not None) == stays
    deadline = int(time.time()) + 2
    client.set(b"a", b"v", deadline)
    wait_for(lambda: client.get(b"a") is None, "the item to expire")
    assert time.time() >= deadline - 0.1
    client.set(b"a", b"v", int(time.time()) + 2)
    time.sleep(3)
    assert client.get(b"a") is None


def test_flush_all_reaches_every_master_now_or_later(client):
    keys = [b"k%d" % n for n in range(200)]
    fill = b"".join(set_request(key, b"v") for key in keys)
    client.say(fill + b"flush_all noreply\r\n" + set_request(b"after", b"v"))
    assert client.get_many([*keys, b"after"]) == [(b"after", b"v")]

    client.say(fill + b"flush_all 1000\r\n")
    assert len(client.get_many(keys)) == 200
    assert client.ask(b"flush_all 2") == b"OK"
    wait_for(lambda: not client.get_many(keys), "the flush")
    client.say(fill)
    assert len(client.get_many(keys)) == 200


@pytest.mark.parametrize("size", [500_000, 1 << 20])
def test_a_large_value_as_the_first_bytes(server, rng, size):
    value = rng.randbytes(size)
    with Client(server.ports[0]) as client:
        assert client.set(b"large", value) == b"STORED"
        assert client.get(b"large") == value


def test_a_value_over_the_limit_is_skipped_and_the_old_one_stays(client):
    client.set(b"a", b"old")
    reply = client.say(set_request(b"a", b"get a\r\n" * 300_000) + b"get a\r\n")
    assert reply == b"SERVER_ERROR object too large for cache\r\nVALUE a 0 3\r\nold\r\nEND\r\n"
    assert client.say(b"append a 0 0 %d\r\n%s\r\n" % (1 << 20, b"x" * (1 << 20))) == b"NOT_STORED\r\n"


def test_counters(client):
    assert client.say(b"set n 0 0 2\r\n10\r\ndecr n 1\r\nget n\r\n") == b"STORED\r\n9\r\nVALUE n 0 1\r\n9\r\nEND\r\n"
    assert client.say(b"decr n 100\r\nincr n 18446744073709551615\r\nincr n 2\r\n").split()[::2] == [b"0", b"1"]
    client.set(b"n", b"")
    assert client.ask(b"incr n 1") == b"CLIENT_ERROR cannot increment or decrement non-numeric value"


def test_a_get_of_250000_keys_sent_whole_is_answered_in_order(client, rng):
    keys = [b"a-rather-long-key-%d" % n for n in range(250_000)]
    stored = keys[::10]
    client.say(b"".join(b"set %s 0 0 %d noreply\r\n%s\r\n" % (key, 20 * len(key), 20 * key) for key in stored))
    rng.shuffle(keys)
    present = set(stored)
    assert client.get_many(keys) == [(key, 20 * key) for key in keys if key in present]


def test_a_get_of_many_large_values_keeps_their_order(client):
    values = {b"k%d" % n: b"%d" % (n % 10) * (700_000 if n % 3 else 10) for n in range(30)}
    for key, value in values.items():
        client.set(key, value)
    assert client.get_many(list(values) * 3) == list(values.items()) * 3


@pytest.mark.parametrize(
    ("request_", "error"),
    [
        (b"bogus\r\n", b"ERROR\r\n"),
        (b"stats bogus\r\n", b"ERROR\r\n"),
        (b"get\r\n", BAD_LINE),
        (b"get a " + LONG_KEY + b"\r\n", BAD_LINE),
        (b"set a 0 0\r\n", BAD_LINE),
        (b"set a 0 0 -1\r\n", BAD_LINE),
        (b"set a 0 0 99999999999\r\n", BAD_LINE),
        (b"set a x 0 8\r\ndelete a\r\n", BAD_LINE),
        (b"set " + LONG_KEY + b" 0 0 8\r\ndelete a\r\n", BAD_LINE),
        (b"cas a 0 0 8\r\ndelete a\r\n", BAD_LINE),
        (b"set a 0 0 1\r\nxyz", b"CLIENT_ERROR bad data chunk\r\n"),
        (b"delete a b\r\n", BAD_LINE),
        (b"incr a -1\r\n", b"CLIENT_ERROR invalid numeric delta argument\r\n"),
        (b"touch a x\r\n", b"CLIENT_ERROR invalid exptime argument\r\n"),
        (b"flush_all x\r\n", b"CLIENT_ERROR invalid exptime argument\r\n"),
    ],
    ids=lambda value: value[:20].decode().strip(),
)
def test_a_bad_request_gets_its_error_and_changes_nothing(client, request_, error):
    client.set(b"a", b"1")
    assert client.say(request_ + b"get a\r\n") == error + b"VALUE a 0 1\r\n1\r\nEND\r\n"


@pytest.mark.parametrize("request_", [b"x" * 100_000, b"POST / HTTP/1.1\r\nflush_all\r\n"], ids=["endless", "http"])
def test_a_request_that_cannot_be_followed_closes_the_connection(client, request_):
    assert re.fullmatch(rb"(CLIENT_)?ERROR .*\r\n<closed>", client.say(request_))
