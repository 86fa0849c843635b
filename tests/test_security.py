"""Passwords, TLS, and what stays private."""

import contextlib
import signal
import socket
import ssl
import subprocess

import pymemcache
import pytest
from certificates import client_context, issue
from harness import ROOT, Client, Cluster, Durable, bench, http, ramlog, set_request, wait_for
from test_binary import packet, response

PASSWORD = "open: sesame ü"
LOGIN = set_request(b"any", f"ali {PASSWORD}".encode())
REFUSED = b"CLIENT_ERROR unauthenticated"


@pytest.fixture
def users(tmp_path):
    path = tmp_path / "users"
    path.write_text(f"bob:builder\nali:{PASSWORD}\n")
    path.chmod(0o600)
    return path


@pytest.fixture
def guarded(tmp_path, users):
    with Durable(tmp_path / "data", "-m", 64, "-Y", users, "-vv") as node:
        yield node.start()
        assert "sesame" not in node.log() and "builder" not in node.log()


def tls_flags(tmp_path, more=""):
    authority = issue(tmp_path, "authority")
    certificate, key = issue(tmp_path, "server", authority)
    return authority, ["-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={key}{more.format(authority[0])}"]


def over_tls(port, context):
    return Client(context.wrap_socket(socket.create_connection(("127.0.0.1", port), 30), server_hostname="localhost"))


def test_no_text_command_works_before_a_login(guarded):
    with guarded.client() as client:
        lines = "get k|mg k v|mn|stats|version|flush_all|checkpoint|lop create l 0 0 0|scan key 0|config maxconns 1"
        assert {client.ask(line.encode()) for line in [*lines.split("|"), "refresh_certs", "export 1 0 0"]} == {REFUSED}
        for wrong in [b"ali builder", b"ali " + PASSWORD.encode()[:-1], b"eve builder", b"bob", b"bob ", b""]:
            assert client.set(b"k", wrong) == b"CLIENT_ERROR authentication failure"
            assert client.ask(b"get k") == REFUSED
        for byte in LOGIN[:-1]:
            client.send(bytes([byte]))
        assert client.say(b"\nget any k\r\n") == b"STORED\r\nEND\r\n"
        stats = client.stats() | client.stats("settings")
        assert (stats["auth_cmds"], stats["auth_errors"], stats["auth_enabled_ascii"]) == (7, 6, "yes")
        assert "sesame" not in str(stats)
    with guarded.client() as client:
        assert client.ask(b"set k 0 0 900000000") == b"CLIENT_ERROR auth token too long" and not client.file.read()


def test_no_binary_command_works_before_a_login(guarded):
    def sasl(message, mechanism=b"PLAIN"):
        client.send(packet(0x21, mechanism, value=message) + packet(0x00, b"k"))
        return response(client)[1], response(client)[1]

    with guarded.client() as client:
        client.send(packet(0x20))
        assert response(client)[1:] == (0, 0, b"PLAIN")
        others = [opcode for opcode in range(0x40) if opcode not in (0x07, 0x17, 0x20)]
        client.send(b"".join(packet(opcode, b"k", bytes(8), b"v") for opcode in others if opcode not in (0x21, 0x22)))
        assert {response(client)[1] for _ in others[2:]} == {0x20}
        assert sasl(b"\0bob\0wrong") == sasl(b"bob") == sasl(b"\0bob\0builder", b"CRAM-MD5") == (0x20, 0x20)
        assert sasl(b"\0bob\0" + b"x" * 100_000) == (0x20, 0x20)
        assert sasl(b"bob\0bob\0builder") == (0, 1)
        assert sasl(b"\0bob\0") == (0x20, 0x20)


def test_php_with_right_and_wrong_passwords(guarded):
    for password, outcome in [("builder", b"value"), ("wrong", b"AUTHENTICATION FAILURE")]:
        command = ["php", ROOT / "tests/clients/secure.php", str(guarded.port), "bob", password]
        assert subprocess.check_output(command, timeout=120) == outcome


def test_dalli_and_pymemcache_over_tls_with_right_and_wrong_passwords(tmp_path, users):
    (authority, _), flags = tls_flags(tmp_path)
    with Durable(tmp_path / "data", "-m", 64, "-Y", users, *flags) as node:
        node.start()
        for password, outcome in [("builder", b"300000\n"), ("wrong", b"refused\n")]:
            command = ["ruby", ROOT / "tests/clients/secure.rb", str(node.port), authority, "bob", password]
            assert subprocess.check_output(command, timeout=120) == outcome

        stock = pymemcache.Client(
            ("127.0.0.1", node.port), tls_context=client_context(authority), default_noreply=False
        )
        with pytest.raises(pymemcache.MemcacheClientError):
            stock.set("login", "bob wrong")
        items = {f"k{n}": b"%d" % n * 5000 for n in range(200)}
        assert stock.set("login", "bob builder") and stock.set_many(items) == [] and stock.get_many(items) == items
        stock.close()
        with node.client() as plain, contextlib.suppress(ConnectionResetError):
            plain.send(LOGIN + b"get k1\r\n")
            assert b"VALUE" not in plain.file.read()


@pytest.mark.parametrize(("mode", "needs_one"), [(1, False), (2, True)])
def test_client_certificates(tmp_path, mode, needs_one):
    authority, flags = tls_flags(tmp_path, f",ssl_verify_mode={mode},ssl_ca_cert={{}}")

    def is_served(identity):
        try:
            with over_tls(node.port, client_context(authority[0], identity)) as client:
                return client.ask(b"mn") == b"MN"
        except (ssl.SSLError, ConnectionError):
            return False

    with Durable(tmp_path / "data", "-m", 64, *flags) as node:
        node.start()
        assert is_served(issue(tmp_path, "client", authority))
        assert not is_served(issue(tmp_path, "stranger", issue(tmp_path, "other")))
        assert is_served(None) != needs_one


def test_new_passwords_and_certificates_take_effect_without_a_restart(tmp_path, users):
    (authority, _), flags = tls_flags(tmp_path)
    with Durable(tmp_path / "data", "-m", 64, "-Y", users, *flags) as node:
        node.start()
        with over_tls(node.port, client_context(authority)) as old:
            assert old.say(LOGIN) == b"STORED\r\n"
            users.write_text("no colon")
            assert b"line 1: expected user:password" in old.ask(b"refresh_certs")
            users.write_text("ali:new")
            tls_flags(tmp_path)
            node.process.send_signal(signal.SIGHUP)
            wait_for(lambda: "were read again" in node.log(), "the files to be read")
            with over_tls(node.port, client_context(authority)) as new:
                assert (new.ask(LOGIN[:-2]), new.set(b"k", b"ali new")) == (
                    b"CLIENT_ERROR authentication failure",
                    b"STORED",
                )
            assert old.ask(b"mn") == b"MN"


def test_our_commands_log_in_to_a_cluster_whose_files_are_private(tmp_path, users):
    (certificate, key), directory = issue(tmp_path, "self-signed"), tmp_path / "cluster"
    flags = ["-m", 64, "-Y", users, "-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={key}"]
    with Cluster(directory, *flags, nodes=3) as cluster:
        cluster.up()
        server, login = ["--server", f"127.0.0.1:{cluster.ports[2]}"], ["--tls-ca", certificate, "-Y", users]
        assert "see --tls" in ramlog("cluster", "status", *server).stderr
        assert "wants a password" in ramlog("cluster", "status", *server, *login[:2]).stderr
        wrong = ramlog("cluster", "status", *server, *login[:2], "--username", "bob", "--password", "wrong")
        assert "refuses the password of `bob`" in wrong.stderr
        stranger = issue(tmp_path, "stranger")[0]
        assert "certificate" in ramlog("cluster", "status", *server, "--tls-ca", stranger, "-Y", users).stderr
        assert "3 of 3 nodes up" in ramlog("cluster", "status", *server, *login, "--username", "ali").stdout
        assert bench(cluster.ports, "--workload", "fill", "--keys", 500, *login)["errors"] == 0
        assert "backed up 500 items" in ramlog("backup", directory / "backup", *server, *login).stdout
        assert "restored 500 items" in ramlog("restore", directory / "backup", *server, *login).stdout
        assert "is drained" in ramlog("cluster", "drain", *server, *login).stdout
        assert not any("builder" in http(cluster.ports[0] + 1000, path)[1] for path in ["/metrics", "/status.json"])
        assert [path.name for path in directory.rglob("*") if path.stat().st_mode & 0o77] == ["ramlog.pid"] * 3


def test_a_password_is_not_stored_on_a_server_that_wants_none(tmp_path, users):
    with Durable(tmp_path / "data", "-m", 64) as node:
        assert bench(node.start().ports, "--workload", "check", "--keys", 5, "-Y", users)["misses"] == 5
        assert node.stats("")["curr_items"] == 0


def test_listening_beyond_loopback_with_no_authentication_is_warned_of(tmp_path, users):
    warning, unshared = "there is no authentication on 0.0.0.0", ["unshare", "--map-root-user", "--net"]
    with Durable(tmp_path / "data", "-m", 64) as node:
        assert "no authentication" not in node.start().log()
        assert warning in node.kill().start("-l", "0.0.0.0", wrapper=unshared).log()
        assert warning not in node.kill().start("-l", "0.0.0.0", "-Y", users, wrapper=unshared).log()
        users.chmod(0o644)
        assert f"every user may read {users}" in node.kill().start("-Y", users).log()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-Z", "needs a certificate"),
        ("-o ssl_chain_cert=a.pem", "TLS is off; add -Z"),
        ("-Z -o ssl_chain_cert=a.pem", "a.pem has no unencrypted private key"),
        ("-Z -o ssl_chain_cert=a.pem,ssl_key=b-key.pem", "does not go with the first certificate in a.pem"),
        ("-Z -o ssl_chain_cert=a.pem,ssl_key=a-key.pem,ssl_verify_mode=2", "without ssl_ca_cert"),
        ("--ssl-verify-mode 0 -Z -o ssl_chain_cert=a.pem,ssl_verify_mode=2", "without ssl_ca_cert"),
        ("-l mtls:127.0.0.1", "needs -Z"),
        ("-S", "give -Y a file"),
        ("-Y missing", "cannot read missing"),
    ],
)
def test_a_node_never_starts_with_less_protection_than_was_asked(tmp_path, flags, message):
    issue(tmp_path, "a"), issue(tmp_path, "b")
    done = ramlog(*flags.split(), cwd=tmp_path)
    assert done.returncode == 1 and message in done.stderr
