"""etcd as the metadata store: endpoints that fail, outages, compaction, TLS, logins and lost answers."""

import contextlib
import json
import signal
import socket
import socketserver
import subprocess
import threading
import time

import pytest
from etcd import Etcd
from harness import TINY, Cluster, free_ports, ramlog, wait_for
from workload import Workload


def test_failovers_outlast_the_loss_of_each_member_and_a_compaction(tmp_path, rng):
    with Etcd(tmp_path / "etcd", members=3) as etcd, Cluster(tmp_path / "c", *TINY, "--etcd", etcd.url) as cluster:
        workload = Workload(rng)
        workload.overwrite_and_verify(cluster.up())
        assert not (cluster.dir / "metadata").exists()

        etcd.processes[0].send_signal(signal.SIGSTOP)
        cluster.kill(3)
        workload.overwrite_and_verify(cluster)
        etcd.kill(0)
        etcd.start(0)

        revision = json.loads(etcd.control("put", "other", "key", "-w", "json"))["header"]["revision"]
        etcd.control("compact", str(revision))
        etcd.kill(1)
        cluster.start(3)
        workload.overwrite_and_verify(cluster)

        cluster.kill_all()
        workload.overwrite_and_verify(cluster.up())


def test_a_failover_waits_out_30_seconds_without_etcd(tmp_path, rng):
    with Etcd(tmp_path / "etcd") as etcd, Cluster(tmp_path / "c", *TINY, "--etcd", etcd.url) as cluster:
        workload = Workload(rng)
        cluster.up().wait_until_settled()
        etcd.kill(0)
        workload.overwrite_and_verify(cluster)
        replicas = [path for paths in cluster.replicas(3).values() for path in paths]
        cluster.kill(3)
        wait_for(lambda: "waits for the metadata store" in cluster.log(0), "the failover to stall")
        time.sleep(30)
        assert all(path.exists() for path in replicas[-2:]) and cluster.stats(0, "cluster")["recoveries"] == 0
        etcd.start(0)
        workload.overwrite_and_verify(cluster)


def certify(directory, name, subject, *signer):
    key, certificate = directory / f"{name}-key.pem", directory / f"{name}.pem"
    command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    if signer:
        command += ["-CA", signer[0], "-CAkey", signer[1], "-addext", "basicConstraints=CA:FALSE"]
        command += ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command, "-subj", subject, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    return certificate, key


def test_tls_and_a_login_that_etcd_forgets(tmp_path, rng):
    authority = certify(tmp_path, "ca", "/CN=test authority")
    # The gateway refuses a client certificate with a common name.
    server, client = (certify(tmp_path, name, f"/O={name}", *authority) for name in ("server", "client"))
    flags = ["--cert-file", server[0], "--key-file", server[1], "--trusted-ca-file", authority[0], "--client-cert-auth"]
    etcd = Etcd(tmp_path / "etcd", flags=flags, scheme="https")
    etcd.control_flags = ["--cacert", authority[0], "--cert", client[0], "--key", client[1]]
    tls = ["--etcd-ca-file", authority[0], "--etcd-cert-file", client[0], "--etcd-key-file", client[1]]
    with etcd:
        for command in (
            "user add root:root-secret",
            "user add ramlog:our-secret",
            "role add ramlog",
            "role grant-permission ramlog --prefix readwrite /ramlog/",
            "user grant-role ramlog ramlog",
            "auth enable",
        ):
            etcd.control(*command.split())
        etcd.control_flags += ["--user", "root:root-secret"]

        def refusal(*flags):
            options = ["--dir", tmp_path / f"refused{len(flags)}", "--port", free_ports(4), "--etcd", etcd.url]
            return ramlog("cluster", "up", *options, "--", *TINY, *flags).stderr

        assert "certificate" in refusal()
        assert "permission denied" in refusal(*tls)
        assert "invalid user ID or password" in refusal(*tls, "--etcd-user", "ramlog", "--etcd-password", "wrong")

        login = ["--etcd-user", "ramlog", "--etcd-password", "our-secret"]
        with Cluster(tmp_path / "c", *TINY, "--etcd", etcd.url, *tls, *login) as cluster:
            workload = Workload(rng)
            workload.overwrite_and_verify(cluster.up())
            etcd.kill(0)
            etcd.start(0)
            cluster.kill(0)
            workload.overwrite_and_verify(cluster)
            assert "our-secret" not in "".join(map(cluster.log, range(4))) + str(cluster.stats(1, "settings"))


@contextlib.contextmanager
def losing_answers(port):
    """A way to etcd on which every other change that succeeds is never answered."""
    changes = []

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)) as upstream:
                threading.Thread(target=self.send_up, args=[upstream], daemon=True).start()
                while answer := upstream.recv(1 << 16):
                    if b'"succeeded":true' in answer:
                        changes.append(answer)
                        if len(changes) % 2:
                            break
                    self.request.sendall(answer)
                self.request.shutdown(socket.SHUT_RDWR)

        def send_up(self, upstream):
            with contextlib.suppress(OSError):
                while request := self.request.recv(1 << 16):
                    upstream.sendall(request)
                upstream.shutdown(socket.SHUT_RDWR)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as proxy:
        proxy.daemon_threads = True
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_address[1]}", changes
        finally:
            proxy.shutdown()


@pytest.mark.parametrize("endpoints", [1, 2])
def test_a_change_whose_answer_is_lost(tmp_path, rng, endpoints):
    with (
        Etcd(tmp_path / "etcd") as etcd,
        losing_answers(int(etcd.url.rsplit(":", 1)[1])) as (url, changes),
        Cluster(tmp_path / "c", *TINY, "--etcd", ",".join([url] * endpoints)) as cluster,
    ):
        workload = Workload(rng)
        workload.overwrite_and_verify(cluster.up())
        cluster.kill(1)
        workload.overwrite_and_verify(cluster)
        cluster.start(1)
        cluster.wait_until_balanced()
        workload.overwrite_and_verify(cluster)
        assert len(changes) > 20


def test_two_clusters_share_one_etcd(tmp_path):
    with (
        Etcd(tmp_path / "etcd") as etcd,
        Cluster(tmp_path / "a", *TINY, "--etcd", etcd.url, nodes=2) as first,
        Cluster(tmp_path / "b", *TINY, "--etcd", etcd.url, nodes=2) as second,
        first.up().client() as ours,
        second.up().client() as theirs,
    ):
        assert (ours.set(b"key", b"1"), theirs.get(b"key")) == (b"STORED", None)
    assert f"etcd at {etcd.url}: Connection refused" in ramlog("cluster", "up", "--dir", first.dir).stderr


@contextlib.contextmanager
def switched_off(host, port):
    """An address that leaves a new connection unanswered, since its queue is full."""
    with socket.create_server((host, port), backlog=0), socket.create_connection((host, port)):
        yield


def test_each_address_of_a_name_is_tried(tmp_path, rng):
    hosts = tmp_path / "hosts"
    hosts.write_text("".join(f"127.0.0.{last} etcd.test\n" for last in (1, 2, 200)))
    with Etcd(tmp_path / "etcd", host="127.0.0.200") as etcd:
        port = int(etcd.url.rsplit(":", 1)[1])
        with (
            switched_off("127.0.0.1", port),
            switched_off("127.0.0.2", port),
            Cluster(tmp_path / "c", *TINY, "--etcd", f"http://etcd.test:{port}") as cluster,
        ):
            mount = f'mount --bind "{hosts}" /etc/hosts && exec "$@"'
            cluster.wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
            workload = Workload(rng)
            workload.overwrite_and_verify(cluster.up())
            cluster.kill(3)
            workload.overwrite_and_verify(cluster)


def test_an_unrelated_etcd_among_the_endpoints_is_passed_over(tmp_path, rng):
    with (
        Etcd(tmp_path / "right") as right,
        Etcd(tmp_path / "wrong") as wrong,
        Cluster(tmp_path / "c", *TINY, "--etcd", f"{right.url},{wrong.url}") as cluster,
    ):
        workload = Workload(rng)
        workload.overwrite_and_verify(cluster.up())
        right.kill(0)
        wait_for(lambda: cluster.stats(0, "cluster")["metadata_store"] != "ok", "the outage to be seen")
        right.start(0)
        cluster.wait_until_ok().kill(3)
        workload.overwrite_and_verify(cluster)
        assert wrong.control("get", "--prefix", "/") == ""


def test_a_node_that_began_a_map_in_the_unrelated_etcd_gives_it_up(tmp_path, rng):
    with (
        Etcd(tmp_path / "right") as right,
        Etcd(tmp_path / "wrong") as wrong,
        Cluster(tmp_path / "c", *TINY, "--etcd", f"{right.url},{wrong.url}") as cluster,
    ):
        workload = Workload(rng)
        workload.overwrite_and_verify(cluster.up())
        cluster.kill(3)
        cluster.wait_until_ok().empty_disk(3)
        right.kill(0)
        cluster.start(3)
        wait_for(lambda: wrong.control("get", "--prefix", "/"), "it to begin a map")
        right.start(0)
        wait_for(lambda: "starts again" in cluster.log(3), "it to give way")
        workload.overwrite_and_verify(cluster.wait_until_ok())
