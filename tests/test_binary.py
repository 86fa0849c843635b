"""The binary and meta protocols, beyond what the recordings and memccapable have."""

import base64
import struct
import time

from harness import Client

HEADER = struct.Struct(">BBHBBHIIQ")


def packet(opcode, key=b"", extras=b"", value=b"", opaque=0, token=0):
    body = extras + key + value
    return HEADER.pack(0x80, opcode, len(key), len(extras), 0, 0, len(body), opaque, token) + body


def response(client):
    _, opcode, _, _, _, status, length, opaque, _ = HEADER.unpack(client.file.read(HEADER.size))
    return opcode, status, opaque, client.file.read(length)


def test_binary_meta_and_text_clients_share_a_port_and_its_items(server, client):
    with Client(server.ports[-1]) as binary:
        binary.send(packet(0x01, b"k", struct.pack(">II", 5, 0), b"value"))
        assert response(binary) == (0x01, 0, 0, b"")
        assert client.say(b"mg k f v\r\nget k\r\n") == b"VA 5 f5\r\nvalue\r\nVALUE k 5 5\r\nvalue\r\nEND\r\n"
        binary.send(packet(0x14, b"missing", opaque=7) + packet(0x0C, b"k", opaque=8))
        assert [response(binary), response(binary)] == [(0x14, 1, 7, b"Not found"), (0x0C, 0, 8, b"\0\0\0\5kvalue")]
        binary.send(packet(0x1E, b"missing", bytes(4)) + packet(0x1D, b"k", struct.pack(">I", 5000)))
        assert response(binary) == (0x1D, 0, 0, b"\0\0\0\5value")
        assert client.ask(b"mg k t") in (b"HD t5000", b"HD t4999")
        binary.send(packet(0x1C, b"k", bytes(4)))
        assert (response(binary)[1], client.ask(b"mg k t")) == (0, b"HD t-1")


def test_bad_packets(server):
    with Client(server.ports[0]) as binary:
        large = packet(0x01, b"k", bytes(8), b"x" * (2 << 20))
        binary.send(large[:40])
        assert response(binary)[1] == 3
        binary.send(large[40:] + packet(0x77, b"key", value=b"value") + packet(0x0A))
        assert [response(binary)[1], response(binary)[1]] == [0x81, 0]
        binary.send(packet(0x00, b"k" * 251))
        assert (response(binary)[1], binary.file.read()) == (4, b"")


def test_one_client_wins_the_refresh_of_a_stale_item(client):
    assert client.say(b"mg k N30 s\r\nmg k s\r\n") == b"HD s0 W\r\nHD s0 Z\r\n"
    assert client.say(b"ms k 3 E77 T100\r\nold\r\nmg k R30 c\r\nmg k R200\r\n") == b"HD\r\nHD c77\r\nHD W\r\n"
    assert client.say(b"md k I q\r\nmg k v\r\nmg k\r\nmn\r\n") == b"VA 3 X W\r\nold\r\nHD Z X\r\nMN\r\n"


def test_a_key_in_base64_may_hold_any_byte(client):
    assert client.say(b"ms AAoNIA== 1 b\r\nv\r\nmg AAoNIA== b k v\r\n") == b"HD\r\nVA 1 kAAoNIA== b\r\nv\r\n"
    assert client.ask(b"me AAoNIA== b").startswith(b"ME AAoNIA== exp=-1 la=")
    assert client.say(b"lru_crawler metadump all\r\n").startswith(b"key=%00%0A%0D%20 exp=-1 ")
    longest, too_long = (base64.b64encode(b" " * length) for length in (250, 251))
    assert client.ask(b"ms %s 1 b\r\nv" % longest) == b"HD" and client.ask(b"mg %s b" % too_long).endswith(b"format")
    assert client.ask(b"mg !!!! b") == b"CLIENT_ERROR error decoding key"


def test_whether_and_when_an_item_was_last_read(client):
    def idle():
        return int(client.ask(b"mg k l u").removeprefix(b"HD l"))

    assert client.say(b"ms k 1\r\nv\r\nmg k h u\r\n") == b"HD\r\nHD h0\r\n"
    time.sleep(2.6)
    before = idle()
    assert (client.get(b"k"), client.ask(b"mg k h u")) == (b"v", b"HD h1")
    assert idle() < before
