# Shared by the scripts in this folder. CLUSTER_DIR and CLUSTER_BINARY override the defaults.
# shellcheck shell=bash
set -euo pipefail

dir=${CLUSTER_DIR:-ramlog-cluster}
binary=${CLUSTER_BINARY:-$(dirname "${BASH_SOURCE[0]}")/../target/release/ramlog}
[[ -v CLUSTER_BINARY || -x $binary ]] || binary=$(command -v ramlog || echo "$binary")

fail() {
    echo "error: $*" >&2
    exit 1
}

need_binary() {
    [[ -x $binary ]] || fail "$binary is not there; run 'cargo build --release', or set CLUSTER_BINARY"
}

need_node() {
    [[ $# -eq 1 ]] || fail "usage: $0 NODE-NUMBER"
    [[ -f $dir/node-$1/ramlog.toml ]] || fail "$dir has no node-$1"
}

# A process holds a directory's lock for as long as it runs, so a stale pid file misleads nobody.
is_running() {
    [[ -d $1 ]] && ! flock --nonblock "$1" true
}

# end SIGNAL DIRECTORY...: signals the nodes that run in the directories, and waits for them.
end() {
    local signal=$1 node
    shift
    for node; do
        if is_running "$node"; then kill "-$signal" "$(<"$node/ramlog.pid")"; fi
    done
    for node; do
        [[ ! -d $node ]] || flock --wait 30 "$node" true || fail "$node is still running"
    done
}

# launch LOG PATTERN ARGUMENT...: runs ramlog in the background until it has logged PATTERN.
launch() {
    local log=$1 pattern=$2 start pid
    shift 2
    touch "$log"
    start=$(($(wc -c <"$log") + 1))
    setsid "$binary" "$@" </dev/null >>"$log" 2>&1 &
    pid=$!
    for _ in $(seq 6000); do
        if grep -q "$pattern" <(tail -c "+$start" "$log"); then
            tail -c "+$start" "$log" | grep -v Ctrl-C
            return
        fi
        kill -0 "$pid" 2>/dev/null || fail "ramlog ended: $(tail -c "+$start" "$log")"
        sleep 0.05
    done
    fail "ramlog runs, but is not ready after five minutes; see $log"
}
