"""A node that is added to a cluster, or comes back to it, gets the settings that the others have."""

import shutil
import tomllib

import pytest
from harness import TINY, Cluster, ramlog

TLS = ["-Z", "-o", "ssl_chain_cert=server.pem,ssl_ca_cert=clients.pem"]
OWN_KEYS = {"node_name", "advertise", "listen", "zone"}


def init(directory, hosts, *flags):
    """Each of `hosts` is the last digit of a loopback address, and perhaps a zone."""
    (directory / "hosts").write_text("".join(f"127.0.0.{host}\n" for host in hosts))
    done = ramlog("cluster", "init", "hosts", "--dir", "c", "--", *flags, cwd=directory)
    assert done.returncode == 0, done.stderr
    return done


def file_of(directory, host):
    return directory / f"c/127.0.0.{host}/ramlog.toml"


def settings(directory, host):
    return tomllib.loads(file_of(directory, host).read_text())


def shared(directory, host):
    return {key: value for key, value in settings(directory, host).items() if key not in OWN_KEYS}


@pytest.mark.parametrize("hosts", ["23456", "65234", "56"], ids=["listed last", "listed first", "alone"])
def test_a_node_that_comes_back_gets_what_changed_while_it_was_away(tmp_path, hosts):
    init(tmp_path, [2, 3, 4, "5 east"], "-m", 128, "-Y", "old-users", "--replicas", 1)
    init(tmp_path, "234")
    init(tmp_path, "234", "-m", 256, "-Y", "users", "-F", *TLS, "--etcd-user", "ann", "--etcd-password", "x")
    assert "Put users into each node's directory" in init(tmp_path, hosts).stdout
    assert shared(tmp_path, 5) == shared(tmp_path, 6) == shared(tmp_path, 2)
    own = [settings(tmp_path, 5)[key] for key in ("auth_file", "zone", "listen")]
    assert own == ["users", "east", ["127.0.0.5"]] and "zone" not in settings(tmp_path, 6)


@pytest.mark.parametrize("lost", ["127.0.0.2", "nodes"])
def test_a_new_node_inherits_although_a_part_of_the_directory_is_lost(tmp_path, lost):
    init(tmp_path, "234", "-Y", "users")
    (tmp_path / "c" / lost).rename(tmp_path / "lost")
    init(tmp_path, "2345")
    assert [settings(tmp_path, host)["auth_file"] for host in "2345"] == ["users"] * 4


def test_settings_that_were_edited_in_stay_and_any_members_password_is_inherited(tmp_path):
    init(tmp_path, "2345")
    init(tmp_path, "234")
    for host, line in [(3, 'auth_file = "users"'), (4, "threads = 4"), (5, "threads = 5")]:
        file_of(tmp_path, host).write_text(f"{file_of(tmp_path, host).read_text()}{line}\n")
    init(tmp_path, "23456")
    assert [settings(tmp_path, host).get("threads") for host in "23456"] == [None, None, 4, 5, None]
    assert settings(tmp_path, 5)["auth_file"] == settings(tmp_path, 6)["auth_file"] == "users"


def test_a_node_that_comes_back_finds_its_files_where_it_left_them(tmp_path):
    init(tmp_path, "2345")
    file_of(tmp_path, 5).write_text(file_of(tmp_path, 5).read_text().replace('"data"', '"big"'))
    init(tmp_path, "234")
    init(tmp_path, "2345")
    assert [settings(tmp_path, host)["data_dir"] for host in "45"] == ["data", "big"]


def test_a_new_node_listens_as_the_others_do(tmp_path):
    init(tmp_path, "23", *TLS)
    for host in "23":
        text = file_of(tmp_path, host).read_text()
        file_of(tmp_path, host).write_text(text.replace('listen = ["', 'listen = ["notls:127.0.0.1", "mtls:'))
    init(tmp_path, "234")
    assert settings(tmp_path, 4)["listen"] == ["notls:127.0.0.1", "mtls:127.0.0.4"]
    init(tmp_path, "234", "-l", "mtls:0.0.0.0")
    init(tmp_path, "2345")
    assert settings(tmp_path, 5)["listen"] == ["mtls:0.0.0.0"]


def test_cluster_up_gives_the_others_password_to_a_first_node_that_lost_its_directory(tmp_path):
    (tmp_path / "users").write_text("ann:secret\n")
    with Cluster(tmp_path / "c", *TINY, "-Y", tmp_path / "users", nodes=3) as cluster:
        cluster.up().stop()
        shutil.rmtree(cluster.node_dir(0))
        cluster.flags = TINY
        with cluster.up().client(0) as client:
            assert client.ask(b"get k") == b"CLIENT_ERROR unauthenticated"
