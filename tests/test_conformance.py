"""Conversations recorded from memcached 1.6.45, replayed byte for byte."""

import json
import re

from harness import ROOT, Client

TOKEN = re.compile(rb"^(VALUE \S+ \d+ \d+ )(\d+)", re.MULTILINE)


def test_text_protocol(server):
    cases = [json.loads(line) for line in (ROOT / "tests/conformance/memcached-text.jsonl").read_text().splitlines()]
    assert len(cases) == 25
    for number, case in enumerate(cases):
        token = b"1"
        with Client(server.ports[number % min(2, len(server.ports))]) as client:
            for step, (request, expected) in enumerate(case["steps"]):
                reply = client.say(request.encode("latin-1").replace(b"$CAS", token))
                token = ([token] + [found for _, found in TOKEN.findall(reply)])[-1]
                assert TOKEN.sub(rb"\1$CAS", reply).decode("latin-1") == expected, (case["name"], step, request)
