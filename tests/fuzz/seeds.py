"""Writes the first inputs of a fuzz target: seeds.py TARGET DIRECTORY"""

import json
import struct
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path

TESTS = Path(__file__).resolve().parent.parent


def conversations(files: str) -> Iterator[bytes]:
    for path in TESTS.glob(f"conformance/{files}.jsonl"):
        for line in path.read_text().splitlines()[:20]:
            requests = "".join(request for request, _ in json.loads(line)["steps"][:25])
            yield (b"\x07" if "arcus" in files else b"\x06") + requests.replace("$CAS", "2").encode("latin-1")


def packets() -> Iterator[bytes]:
    def packet(opcode: int, extras: int, value: bytes) -> bytes:
        return (
            struct.pack(">BBHBxxxI12x", 0x80, opcode, 1, extras, extras + 1 + len(value)) + bytes(extras) + b"k" + value
        )

    for opcode in range(0x25):
        yield from (b"\x06" + packet(1, 8, b"1") + packet(opcode, extras, b"") for extras in (0, 4, 8, 20))


def segments() -> Iterator[bytes]:
    with tarfile.open(TESTS / "fixtures/node-format-2.tar.gz") as archive:
        for file in filter(None, map(archive.extractfile, archive)):
            # Entries follow a file's header.
            data, at = file.read(), 40
            while at + 16 < len(data):
                yield data[at : at + 1000]
                at += 16 + (int.from_bytes(data[at + 4 : at + 8], "little") >> 9)


target, directory = sys.argv[1:]
files = {"text": "memcached-text", "meta": "memcached-meta", "arcus": "arcus-*"}
seeds = conversations(files[target]) if target in files else packets() if target == "binary" else segments()
for number, seed in enumerate(seeds):
    (Path(directory) / f"seed-{number}").write_bytes(seed)
