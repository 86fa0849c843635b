"""The data of a refused request is never run as a command."""

import pytest
from harness import Client, Node, set_request

BAD_LINE = b"CLIENT_ERROR bad command line format\r\n"
CLOSED = b"<closed>"


@pytest.fixture(scope="module")
def node():
    with Node("-m", 64) as node:
        yield node


@pytest.mark.parametrize(
    ("line", "reply"),
    [
        (b"mop insert m " + b"f" * 251 + b" 9", b"CLIENT_ERROR too long field name\r\n"),
        (b"lop insert l x 9", BAD_LINE),
        (b"sop insert s 9 create 0 x 0 noreply", b""),
        (b"bop update b 1 0xZZ 9", BAD_LINE),
        (b"bop smget 9 1 1..x 5", BAD_LINE),
        (b"mget 9 0", BAD_LINE),
        (b"sasl auth PLAIN 9", b"ERROR\r\n"),
        (b"set  0 0 9", BAD_LINE + CLOSED),
        (b"set two words 0 0 9", BAD_LINE + CLOSED),
        (b"set k 0 0 4294967305", BAD_LINE + CLOSED),
        (b"ms two words 9", BAD_LINE + CLOSED),
    ],
    ids=lambda it: it[:24].decode().strip(),
)
def test_the_data_is_skipped_or_the_connection_ends(node, line, reply):
    with Client(node.port) as witness, Client(node.port) as client:
        assert witness.set(b"kept", b"v") == b"STORED"
        assert client.say(line + b"\r\nflush_all\r\n") == reply
        assert witness.get(b"kept") == b"v"


def test_a_refusal_in_a_pipe_skips_its_data_and_that_of_the_commands_behind_it(node):
    request = b"lop insert l 0 1 create 0 0 0 pipe\r\nx\r\n" + b"lop insert l x 9 pipe\r\nflush_all\r\n" * 2
    with Client(node.port) as client:
        reply = client.say(request + b"lop insert l 0 9\r\nflush_all\r\n")
        assert reply == b"RESPONSE 2\r\nCREATED_STORED\r\n" + BAD_LINE + b"PIPE_ERROR bad error\r\n"
        assert client.say(b"getattr l count\r\n") == b"ATTR count=1\r\nEND\r\n"


def test_data_that_comes_before_a_login_is_no_login(tmp_path):
    (tmp_path / "users").write_text("ann:secret\n")
    login = set_request(b"k", b"ann secret")
    with Node("-m", 64, "-Y", tmp_path / "users") as node, Client(node.port) as client:
        assert client.ask(b"add k 0 0 %d\r\n%s" % (len(login), login)) == b"CLIENT_ERROR unauthenticated"
        assert client.ask(b"get k") == b"CLIENT_ERROR unauthenticated"
        assert client.say(login) == b"STORED\r\n"
