"""Collections through cleaning, restarts and failovers, and within the memory limit."""

import threading

import collection_model as model
from harness import TINY, Client, Cluster, Durable, Node, peak_resident_mb, set_request, wait_for


def test_an_arcus_users_first_steps(tmp_path):
    with Durable(tmp_path / "data", "-E", "default_engine.so") as node:
        with node.start().client() as client:
            assert client.set(b"key", b"value") == b"STORED"
            assert client.ask(b"bop create tree 0 0 0") == b"CREATED"
            assert client.say(b"bop insert tree 10 3\r\nten\r\nbop insert tree 11 2\r\n11\r\n") == b"STORED\r\n" * 2
        with node.kill().start().client() as client:
            assert client.get(b"key") == b"value"
            assert client.say(b"bop get tree 10..11\r\n") == b"VALUE 0 2\r\n10 3 ten\r\n11 2 11\r\nEND\r\n"


def test_each_collection_follows_its_model_through_checkpoints_and_restarts(tmp_path, rng):
    models, checkpoints = model.models(), []

    def checkpoint():
        with node.client() as other:
            checkpoints.append(other.ask(b"checkpoint"))

    with Durable(tmp_path / "data", *TINY) as node:
        for number in range(4):
            # The first commands come while it loads.
            with node.start().client() as client:
                model.run(client, models, rng, 500)
                model.check(client, models)
                beside = threading.Timer(0.05, checkpoint if number % 2 else tuple)
                beside.start()
                model.run(client, models, rng, 20_000)
                beside.join()
                assert client.stats("log")["cleaner_bytes_copied"] > 0
            node.kill()
        with node.start("--instant-restart=false").client() as client:
            model.check(client, models)
        assert checkpoints == [b"OK"] * 2


def test_each_collection_follows_its_model_through_both_cleaners_and_failovers(tmp_path, rng):
    models = model.models()
    with Cluster(tmp_path, "-m", 6, "--segment-size", "128k") as cluster, cluster.up().client(0) as client:
        # Compaction needs a store that is fairly full.
        client.say(b"".join(set_request(b"k%d" % number, b"v" * 1000) for number in range(6000)))
        model.run(client, models, rng, 25_000)
        cluster.kill(3)
        cluster.wait_until_settled()
        model.check(client, models)

        def both_have_run():
            model.run(client, models, rng, 2000)
            stats = [cluster.stats(node, "log") for node in cluster.pids]
            return all(any(it[name] for it in stats) for name in ("compactions", "combined_cleanings"))

        wait_for(both_have_run, "both cleaners")
        cluster.kill_all()
        with cluster.up().client() as client:
            model.check(client, models)


def fill(client, request):
    """Sends requests until one is refused, and returns how many were not."""
    for start in range(0, 10**8, 5000):
        reply = client.say(b"".join(request(number) for number in range(start, start + 5000)))
        if b"SERVER_ERROR out of memory" in reply:
            return start + reply.count(b"STORED")


def test_collections_and_their_indexes_stay_within_the_memory_limit():
    def element(number):
        return b"bop insert t%d %d 1 create 0 0 -1\r\nx\r\n" % (number % 50, number)

    def item(number):
        return b"set k%d 0 0 400\r\n%s\r\n" % (number, b"v" * 400)

    with Node("-M", "-m", 64, "-t", 1) as node, Client(node.port) as client:
        items = fill(client, item)
        assert client.ask(b"flush_all") == b"OK"
        assert fill(client, element) > 600_000
        # A full store still deletes, and what collections held is free for items again.
        assert client.ask(b"bop delete t0 0..200000") == b"DELETED"
        assert client.say(b"".join(b"delete t%d\r\n" % tree for tree in range(50))) == b"DELETED\r\n" * 50
        assert fill(client, item) > 0.98 * items
        assert peak_resident_mb(node.process.pid) < 64 + 40


def test_an_expired_collection_gives_its_memory_back_unasked():
    with Node("-M", *TINY) as node, Client(node.port) as client:
        client.say(b"".join(b"lop insert l 0 5 create 0 1 0\r\nhello\r\n" for _ in range(1000)))
        wait_for(lambda: client.stats()["bytes"] == 0, "the sweep")
