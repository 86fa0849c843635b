import os
import random

import pytest
from harness import Client, Cluster, Durable, Node


@pytest.fixture
def rng():
    seed = int(os.environ.get("RAMLOG_TEST_SEED", random.getrandbits(32)))
    print(f"repeat with RAMLOG_TEST_SEED={seed}")
    return random.Random(seed)


@pytest.fixture(scope="module", params=["node", "durable node", "cluster", "cluster after a failover"])
def server(request, tmp_path_factory):
    """Each shape that a client may meet."""
    if request.param == "node":
        with Node("-m", 128) as node:
            yield node
        return
    if request.param == "durable node":
        with Durable(tmp_path_factory.mktemp("node"), "-m", 128) as node:
            yield node.start().kill().start()
        return
    with Cluster(
        tmp_path_factory.mktemp("cluster"), "-m", 128, "-t", 2 if request.param == "cluster" else 1
    ) as cluster:
        cluster.up()
        if request.param != "cluster":
            cluster.kill(2)
            cluster.wait_until_settled()
        yield cluster


@pytest.fixture
def client(server):
    with Client(server.ports[0]) as client:
        assert client.ask(b"flush_all") == b"OK"
        yield client
