"""A server with items of every kind, and all that a client can see of them."""

import base64
import re
from urllib.parse import unquote_to_bytes

COLLECTIONS = [
    b"lop create list 7 0 10 head_trim",
    *(b"lop insert list 0 %d\r\n%s" % (len(data), data) for data in [b"a", b"", b"b\r\nc"]),
    *(b"sop insert set 3 create 1 90000 -1\r\n%03d" % n for n in range(300)),
    *(b"mop insert map f%d 2 create 2 0 0\r\n%02d" % (n, n) for n in range(50)),
    *(b"bop insert feed %d 0x%02X 1 create 3 0 20\r\nx" % (n, n) for n in range(1, 31)),
    b"bop delete feed 15",
    b"bop create hex 0 0 2 largest_trim",
    b"setattr hex maxbkeyrange=0x7000",
    *(b"bop insert hex %s 1\r\nx" % bkey for bkey in [b"0x0100", b"0x02", b"0x03"]),
    *(b"bop insert large %d 200 create 0 0 -1\r\n%s" % (n, b"%04d" % n * 50) for n in range(3000)),
    b"sop create empty 4 0 5",
]


def fill(client, rng, count, longest=300, latest=4_000_000_000):
    """With plain items, and with what only ramlog and memcached have."""
    for start in range(0, count, 200):
        values = [(n, rng.randbytes(rng.randrange(longest))) for n in range(start, min(count, start + 200))]
        expiries = [0, 0, 100_000, latest]
        sets = (b"set k%d %d %d %d\r\n%s\r\n" % (n, n % 3 << 30, expiries[n % 4], len(v), v) for n, v in values)
        assert client.say(b"".join(sets)) == b"STORED\r\n" * len(values)
    assert client.say("ms AAoNIA== 1 b\r\nv\r\nset 열쇠%20 0 0 0\r\n\r\n".encode()) == b"HD\r\nSTORED\r\n"


def add_collections(client):
    for start in range(0, len(COLLECTIONS), 200):
        assert b"ERROR" not in client.say(b"\r\n".join(COLLECTIONS[start : start + 200]) + b"\r\n")


def contents(client):
    """By key: what a client reads, and the Unix time of its expiry."""
    dump = [client.ask(b"lru_crawler metadump hash")]
    while dump[-1] != b"END":
        dump.append(client.line())
    found = {}
    for key, expires in re.findall(rb"key=(\S+) exp=(-?\d+)", b"\n".join(dump)):
        key = unquote_to_bytes(key)
        seen = client.say(b"mg %s b v f\r\n" % base64.b64encode(key))
        if seen == b"EN\r\n":
            reads = [b"getattr %s", b"lop get %s 0..-1", b"sop get %s 0", b"mop get %s 0 0"]
            reads += [b"bop get %s 0..9999", b"bop get %s 0x00..0xFF"]
            parts = [client.say(read % key + b"\r\n") for read in reads]
            parts[0] = re.sub(rb"expiretime=[1-9]\d*", b"", parts[0])
            seen = [sorted(part.split()) if n in (2, 3) else part for n, part in enumerate(parts)]
        found[key] = seen, int(expires)
    return found


def assert_equal(copy, original):
    assert {key: seen for key, (seen, _) in copy.items()} == {key: seen for key, (seen, _) in original.items()}
    assert max(abs(copy[key][1] - expires) for key, (_, expires) in original.items()) <= 5
