"""Variables that look like ramlog's, but that nothing reads."""

import os
import re

import pytest
from harness import Durable, free_ports, ramlog


def run(tmp_path, variables, *args):
    return ramlog(*args, env=os.environ | variables, cwd=tmp_path)


@pytest.mark.parametrize("command", ["serve", "serve --check", "serve -d", "cluster up", "cluster init hosts --"])
def test_a_misspelt_security_setting_stops_the_start(tmp_path, command):
    # Without the check, this memory limit stops the start too, so that no node is left running.
    flags = ["-p", free_ports(4), "-m", 1]
    done = run(tmp_path, {"RAMLOG_AUTHFILE": "secret"}, *command.split(), *flags)
    assert done.returncode == 1 and "`RAMLOG_AUTHFILE`; the nearest is `RAMLOG_AUTH_FILE`" in done.stderr
    assert "secret" not in done.stderr and not list(tmp_path.iterdir())


def test_any_other_unknown_variable_is_named_in_a_warning(tmp_path, monkeypatch):
    monkeypatch.setenv("RAMLOG_THREDS", "2")
    warning = "unknown variable `RAMLOG_THREDS`; the nearest is `RAMLOG_THREADS`"
    assert f"# warning: {warning}\n" in ramlog("serve", "--check", cwd=tmp_path).stdout
    (tmp_path / "hosts").write_text("127.0.0.2\n127.0.0.3\n")
    done = ramlog("cluster", "init", "hosts", cwd=tmp_path)
    assert done.returncode == 0 and warning in done.stderr
    with Durable(tmp_path / "data", "-m", 64) as node:
        assert warning in node.start().log() and node.stats("")["curr_items"] == 0


def test_the_variables_of_other_commands_and_of_kubernetes_pass_unless_they_seem_to_guard_the_node(tmp_path):
    def variables_of(command):
        return set(re.findall(r"env:\s+(RAMLOG_\w+)", ramlog(*command.split(), "--help").stdout))

    commands = ["import", "backup", "restore", "bench", "fsck", "cluster status", "cluster drain", "cluster salvage"]
    names = set().union(*map(variables_of, commands)) - variables_of("serve")
    assert "RAMLOG_FROM_PASSWORD" in names
    names |= {"RAMLOG_SERVICE_HOST", "RAMLOG_PORT_11211_TCP", "RAMLOG_TLS_PORT", "RAMLOG_AUTH_SERVICE_PORT"}
    done = run(tmp_path, dict.fromkeys(names, "tcp://127.0.0.1:11211"), "serve", "--check")
    warned_of = set(re.findall(r"warning: (\w+)", done.stdout))
    assert done.returncode == 0 and warned_of == {"RAMLOG_PASSWORD", "RAMLOG_TLS", "RAMLOG_TLS_CERT"}
