import contextlib
import os
import random

import pytest
from harness import Client, Cluster, Durable, Node


@pytest.fixture
def rng():
    seed = int(os.environ.get("RAMLOG_TEST_SEED", random.getrandbits(32)))
    print(f"repeat with RAMLOG_TEST_SEED={seed}")
    return random.Random(seed)


@contextlib.contextmanager
def shaped(shape, directory, *flags):
    if shape == "node":
        with Node("-M", "-m", 128, *flags) as node:
            yield node
    elif shape == "durable node":
        with Durable(directory, "-m", 128, *flags) as node:
            yield node.start().kill().start()
    else:
        with Cluster(directory, "-m", 128, "-t", 2 if shape == "cluster" else 1, *flags) as cluster:
            cluster.up()
            if shape != "cluster":
                cluster.kill(2)
                cluster.wait_until_settled()
            yield cluster


@pytest.fixture(scope="module", params=["node", "durable node", "cluster", "cluster after a failover"])
def server(request, tmp_path_factory):
    """Each shape that a client may meet."""
    with shaped(request.param, tmp_path_factory.mktemp("server")) as server:
        yield server


@pytest.fixture(scope="module", params=["durable node", "cluster"])
def arcus_server(request, tmp_path_factory):
    with shaped(request.param, tmp_path_factory.mktemp("server"), "--dialect", "arcus") as server:
        yield server


@contextlib.contextmanager
def flushed(server):
    with Client(server.ports[0]) as client:
        assert client.ask(b"flush_all") == b"OK"
        yield client


@pytest.fixture
def client(server):
    with flushed(server) as client:
        yield client


@pytest.fixture
def arcus(arcus_server):
    with flushed(arcus_server) as client:
        yield client
