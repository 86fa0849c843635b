# Sourced from the repository's root. Installs the Python tools under target/, and puts them on PATH.
# shellcheck shell=bash
venv=${CARGO_TARGET_DIR:-$PWD/target}/venv
if ! cmp -s scripts/requirements.txt "$venv/requirements.txt"; then
    python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check -r scripts/requirements.txt
    cp scripts/requirements.txt "$venv/"
fi
PATH=$venv/bin:$PATH
