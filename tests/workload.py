"""Random sets and deletes, with a record of what each key may hold afterwards."""

import contextlib

from harness import Client, repeating, set_request, wait_for


class Workload:
    def __init__(self, rng, keys=6000, repeats=250):
        self.rng, self.serial, self.acknowledged, self.repeats = rng, 0, 0, repeats
        # One state after an acknowledged write, and one more for each write whose outcome is unknown.
        self.possible = {b"key%d" % number: {None} for number in range(keys)}
        self.keys = list(self.possible)

    def write_all(self, client):
        for start in range(0, len(self.keys), 100):
            assert not self.write_batch(client, self.keys[start : start + 100], deletes=0)

    def write_batch(self, client, keys=None, deletes=0.25):
        """Returns how many of the writes were not acknowledged."""
        changes = []
        for key in keys or self.rng.choices(self.keys, k=100):
            self.serial += 1
            value = None if self.rng.random() < deletes else b"%d;" % self.serial * self.rng.randrange(1, self.repeats)
            changes.append((key, value))
        failed = 0
        try:
            client.send(b"".join(set_request(k, v) if v else b"delete %s\r\n" % k for k, v in changes))
            while changes:
                line = client.line()
                key, value = changes.pop(0)
                if line.startswith(b"SERVER_ERROR "):
                    self.possible[key].add(value)
                    failed += 1
                    continue
                assert line == b"STORED" if value else line in (b"DELETED", b"NOT_FOUND")
                assert line != b"NOT_FOUND" or None in self.possible[key], f"{key} was lost"
                assert line != b"DELETED" or self.possible[key] != {None}, f"{key} came back"
                self.possible[key] = {value}
                self.acknowledged += 1
        finally:
            for key, value in changes:
                self.possible[key].add(value)
        return failed

    def clean_heavily(self, cluster):
        """Writes until each master has cleaned many segments at both levels."""

        def has_cleaned(node):
            stats = cluster.stats(node, "log")
            return stats["combined_cleanings"] >= 10 and stats["compactions"] >= 10

        def write():
            for _ in range(10):
                self.write_batch(client)
            return all(map(has_cleaned, cluster.pids))

        with cluster.client() as client:
            wait_for(write, "both cleaners to run", seconds=180, pause=0)

    @contextlib.contextmanager
    def running(self, port):
        """Writes in the background, until the block or the connection ends."""
        before = self.acknowledged
        with Client(port) as client, repeating(lambda: self.write_batch(client), until=OSError):
            wait_for(lambda: self.acknowledged > before + 500, "writes to flow")
            yield

    def overwrite_and_verify(self, cluster):
        cluster.wait_until_settled()
        with cluster.client() as client:
            assert sum(self.write_batch(client) for _ in range(10)) == 0
            self.verify(client)

    def verify(self, client):
        """Every acknowledged write is there, and no deleted key. What was read must then stay."""
        found = dict(client.get_many(self.keys))
        wrong = [key for key, states in self.possible.items() if found.get(key) not in states]
        assert not wrong, f"{len(wrong)} keys are wrong, such as {wrong[0]}: {found.get(wrong[0])!r:.40}"
        self.possible = {key: {found.get(key)} for key in self.keys}
