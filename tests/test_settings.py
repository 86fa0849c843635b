"""Settings files as people save them, and `serve --check`."""

import tomllib

import pytest
from harness import ROOT, Client, Node, ramlog

FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big-endian, with no mark": lambda text: text.encode("utf-16-be"),
    "spaces and blank lines": lambda text: ("\n" + text).replace("\n", " \t\n\n  ").replace("=", " = ").encode(),
}


def check(directory, *flags):
    done = ramlog("serve", "--check", *flags, cwd=directory)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("form", FORMS)
def test_each_kind_of_file_reads_the_same(tmp_path, form):
    def save(name, text):
        (tmp_path / name).write_bytes(FORMS[form](text))
        return tmp_path / name

    toml, engine = (
        save("toml", 'port=1234\ndata_dir="dä"\n'),
        save("engine", "async_logging=TRUE\nmax_set_size=20000\n"),
    )
    shown = tomllib.loads(check(tmp_path, "--config", toml, "-e", f"config_file={engine}"))
    seen = [shown[key] for key in ("port", "data_dir", "durability", "max_set_size")]
    assert seen == [1234, str(tmp_path / "dä"), "async", 20000]

    with Node("-m", 64, "-Y", save("users", "ann:pä ss\nbob:x\n")) as node:
        for login in ["ann pä ss", "bob x"]:
            with Client(node.port) as client:
                assert client.set(b"login", login.encode()) == b"STORED"

    assert ramlog("cluster", "init", save("hosts", "127.0.0.2 a\n127.0.0.3\n"), "--dir", tmp_path / "c").returncode == 0
    assert (tmp_path / "c/nodes").read_text().split()[::3] == ["127.0.0.2", "127.0.0.3"]


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--config", b'port = 1\ndata_dir = "d\xe4"\n', "line 2: this is neither UTF-8 nor UTF-16"),
        ("--config", b"\n\nport = many\n", "line 3: "),
        ("--config", b'port = 1\netcd_password = "secret\n', "line 2: "),
        ("--config", b"etcd = http://ann:secret@host\n", "line 1: etcd: "),
        ("-Y", b"ann:secret\n\nsecret\n", "line 3: expected user:password"),
        ("-Y", b"ann:\n", "line 1: the password is empty"),
        ("-Y", "ann:x\nbob:secret".encode("utf-16")[:-1], "line 2: this is neither"),
    ],
)
def test_an_error_has_file_line_and_cause_and_no_secret(tmp_path, flag, text, message):
    (tmp_path / "file").write_bytes(text)
    done = ramlog("serve", "--check", flag, "file", cwd=tmp_path)
    assert done.returncode == 1 and f"file, {message}" in done.stderr and "secret" not in done.stderr


def test_check_prints_a_file_that_means_the_same_and_starts_nothing(tmp_path):
    shown = check(tmp_path, "-m", "2g", "--data-dir", tmp_path / "data", "--ssd-cache", f"{tmp_path}/ssd:1g", "-f", 2)
    assert not list(tmp_path.iterdir()) and "# accepted, with no effect here: -f 2" in shown
    settings = tomllib.loads(shown)
    assert (settings["memory_limit"], settings["when_full"], settings["conn_limit"]) == ("2GB", "spill", 1024)
    (tmp_path / "again.toml").write_text(shown)
    assert tomllib.loads(check(tmp_path, "--config", "again.toml")) == settings


def test_check_hides_the_password_for_etcd(tmp_path):
    (tmp_path / "hosts").write_text("127.0.0.2\n127.0.0.3\n")
    ramlog("cluster", "init", "hosts", "--", "--etcd-user", "ann", "--etcd-password", "secret", cwd=tmp_path)
    shown = check(tmp_path, "--config", "ramlog-cluster/127.0.0.2/ramlog.toml")
    assert 'etcd_user = "ann"' in shown and "secret" not in shown


@pytest.mark.parametrize("name", ["cache", "durable", "debian"])
def test_the_examples_are_valid(tmp_path, name):
    assert "durability = " in check(tmp_path, "--config", ROOT / f"config/{name}.toml")
