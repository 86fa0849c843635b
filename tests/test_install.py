"""What a newcomer does first: the README's quick start, the help, the completions and the manual."""

import os
import re
import subprocess

from harness import ROOT, ramlog

# Waits as a reader does. The namespaces keep the README's ports free, and end all processes.
TERMINALS = """set -e
ip link set lo up
({first}) >first.out &
until grep -q ^ready first.out; do kill -0 $!; sleep 0.05; done
{second}
"""


def test_the_quick_start_as_written(tmp_path):
    first, second = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[:2]
    install, start = first.strip().split("\n")
    # The same command as a reader's, but with no optimisation to wait for.
    quick = {f"CARGO_PROFILE_RELEASE_{name}": value for name, value in [("OPT_LEVEL", "0"), ("DEBUG", "false")]}
    quick |= {"CARGO_PROFILE_RELEASE_LTO": "off", "CARGO_PROFILE_RELEASE_CODEGEN_UNITS": "64"}
    target = os.path.join(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"), "install")
    environment = os.environ | quick | {"CARGO_TARGET_DIR": target, "CARGO_INSTALL_ROOT": str(tmp_path)}
    subprocess.run(install, shell=True, cwd=ROOT, env=environment, check=True, timeout=1800)

    environment["PATH"] = f"{tmp_path}/bin:{os.environ['PATH']}:/usr/sbin"
    command = ["unshare", "--map-root-user", "--net", "--pid", "--kill-child", "sh", "-c"]
    script = TERMINALS.format(first=start, second=second)
    said = subprocess.check_output([*command, script], cwd=tmp_path, env=environment, text=True, timeout=120)
    assert said.startswith("STORED\nVALUE hello 0 5\nworld\nEND\n") and re.search(r"node-0 .* down", said)


def test_help_opens_with_examples():
    for command in [[], ["serve"], ["backup"], ["restore"], ["import"], ["fsck"]]:
        assert ramlog(*command, "--help").stdout.startswith("Example")


def test_completions_and_manual_pages(tmp_path):
    script = ramlog("completions", "bash").stdout
    script += '\nCOMP_WORDS=(ramlog cluster dr) COMP_CWORD=2; _ramlog ramlog dr cluster; echo "${COMPREPLY[@]}"'
    assert subprocess.check_output(["bash"], input=script, text=True) == "drain\n"
    assert ".TH ramlog 1" in ramlog("man").stdout and ramlog("man", tmp_path).returncode == 0
    assert "keep\\-existing" in (tmp_path / "ramlog-restore.1").read_text()
