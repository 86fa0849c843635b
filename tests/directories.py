"""Fills nodes, and compares their directories."""

from harness import set_request

KEYS = [b"key%d" % n for n in range(300)]
# With values of this length, the keys are more than these nodes' memory holds.
LARGE = 40_000
SPILLING = ["-m", 8, "--segment-size", "256k", "--when-full", "spill"]


def fill(server, length=20, keys=KEYS):
    with server.client() as client:
        requests = b"".join(set_request(key, key.ljust(length)) for key in keys)
        assert client.say(requests) == b"STORED\r\n" * len(keys)
    return server


def has_all(server, length=20, keys=KEYS):
    with server.client() as client:
        return client.get_many(keys) == [(key, key.ljust(length)) for key in keys]


def checkpoint(server):
    with server.client() as client:
        assert client.ask(b"checkpoint") == b"OK"
    return server


def tree(directory):
    """Every name under a directory, and every byte."""
    return {path: path.is_file() and path.read_bytes() for path in directory.rglob("*")}


def remove_records(directory):
    """Leaves the files as version 0.1.0 wrote them."""
    for path in [*directory.rglob("ramlog.owner"), *directory.rglob("cluster-map*"), *directory.rglob("*-progress*")]:
        path.unlink()
