#!/bin/sh
# Two real daemons replicate a feed. They run on copies of a.toml and b.toml in a scratch folder.
set -eu

scratch=$(mktemp -d)
cp "$(dirname "$0")/a.toml" "$(dirname "$0")/b.toml" "$scratch"
cd "$scratch"
daemons=
trap 'kill $daemons 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT
trap 'exit 1' INT TERM

start() {
    echo "\$ replicad --config $1.toml &"
    replicad --config "$1.toml" 2>"$1.log" &
    daemons="$daemons $!"
    until replicad --config "$1.toml" status >/dev/null 2>&1; do
        kill -0 $! 2>/dev/null || { cat "$1.log" >&2; exit 1; }
        sleep 0.1
    done
}

on() {
    node=$1
    shift
    printf '\n$ replicad --config %s.toml %s\n' "$node" "$*" >&2
    replicad --config "$node.toml" "$@"
}

start a
start b
link=$(on a create notes)
echo "$link"
on a append notes hello "from node a"
on b follow "$link" --name notes
on a append notes "and this one arrives live"
on b wait notes --length 3 --timeout 30
on b cat notes --lines
on a status
on b status
on b stop
on a stop
