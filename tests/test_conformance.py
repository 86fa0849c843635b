"""Conversations recorded from memcached and ARCUS, replayed byte for byte."""

import json
import re

import pytest
from harness import ROOT, TINY, Client, Cluster, Durable

TOKEN = re.compile(rb"^(VALUE \S+ \d+ \d+ |(?:VA|HD)\b.*? c)(\d+)", re.MULTILINE)
LIFETIME = re.compile(rb"^(ATTR expiretime=|(?:VA|HD)\b.*? t)[1-9]\d*", re.MULTILINE)


class Case:
    def __init__(self, line):
        case = json.loads(line)
        self.name, self.token = case["name"], b"1"
        self.steps = [[text.encode("latin-1") for text in step] for step in case["steps"]]

    def play(self, client, count=None):
        for request, expected in self.steps[:count]:
            reply = client.say(request.replace(b"$CAS", self.token))
            self.token = ([self.token] + [found for _, found in TOKEN.findall(reply)])[-1]
            reply = LIFETIME.sub(rb"\1$TTL", TOKEN.sub(rb"\1$CAS", reply))
            if request.startswith((b"sop get", b"mop get")) and reply.startswith(b"VALUE"):
                first, *elements, last, _ = reply.split(b"\r\n")
                reply = b"\r\n".join([first, *sorted(elements), last, b""])
            assert reply == expected, (self.name, request)
            del self.steps[0]


def cases(dialect):
    files = sorted((ROOT / "tests/conformance").glob(f"{dialect}-*.jsonl"))
    found = [Case(line) for path in files for line in path.read_text().splitlines()]
    assert len(found) == {"memcached": 50, "arcus": 200}[dialect]
    return found


def play_all(server, dialect):
    for number, case in enumerate(cases(dialect)):
        with Client(server.ports[number % min(2, len(server.ports))]) as client:
            case.play(client)


def test_memcached(server):
    play_all(server, "memcached")


def test_arcus(arcus_server):
    play_all(arcus_server, "arcus")


def play_with_interruptions(chosen, server, interrupt, steps):
    number = 0
    while any(case.steps for case in chosen):
        with server.client() as client:
            for case in chosen:
                case.play(client, steps)
        interrupt(number := number + 1)


@pytest.mark.parametrize("dialect", ["memcached", "arcus"])
def test_with_restarts_between_steps(tmp_path, rng, dialect):
    def restart(number):
        if number % 5 == 0:
            with node.client() as client:
                assert client.ask(b"checkpoint") == b"OK"
        node.kill().start()

    with Durable(tmp_path / "data", "--dialect", dialect, *TINY) as node:
        play_with_interruptions(rng.sample(cases(dialect), 40), node.start(), restart, steps=4)


@pytest.mark.parametrize("dialect", ["memcached", "arcus"])
def test_with_masters_killed_between_steps(tmp_path, rng, dialect):
    def kill_a_master(_):
        victim = max(cluster.pids, key=lambda node: cluster.stats(node)["curr_items"])
        cluster.kill(victim)
        cluster.start(victim)
        cluster.wait_until_settled()

    with Cluster(tmp_path, "--dialect", dialect, *TINY) as cluster:
        play_with_interruptions(rng.sample(cases(dialect), 40), cluster.up(), kill_a_master, steps=20)
