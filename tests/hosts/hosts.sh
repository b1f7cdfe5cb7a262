#!/bin/bash
# Several test hosts on one machine, as root. Needs iproute2 and util-linux.
#   hosts.sh up N        a head and N nodes (node1...), on a bridge with no route to anywhere else
#   hosts.sh on HOST CMD run CMD on a host, in the current folder
#   hosts.sh launch CMD  run a launcher on the head. It reaches the nodes through $STATE/ssh
#   hosts.sh cut HOST | mend HOST | crash HOST | boot HOST
#   hosts.sh down
# Each host has its own network, hostname, process table, IPC, /tmp, /dev/shm and home (/tmp/home).
# They share $SHARED (a folder), the project and its environment. $STATE/HOST.env, if there, is sourced on HOST.
set -eu
: "${SHARED:?a folder that all hosts see}"
STATE=${STATE:-$SHARED/.hosts}
PREFIX=${PREFIX:-fgshost}
self=$(realpath "$0")
venv=$(dirname "$(dirname "$(command -v fgs-mpi)")")
project=$(realpath "$(dirname "$self")/../..")
export SHARED STATE PREFIX

number() { [ "$1" = head ] && echo 100 || echo "${1#node}"; }

boot() {
    rm -f "$STATE/$1.ready"
    setsid ip netns exec "$PREFIX-$1" unshare --uts --ipc --mount --pid --fork --mount-proc bash -ec '
        hostname "$1"
        mount --bind "$STATE/hosts" /etc/hosts
        name=$1; shift
        # The folders that all hosts see may lie in /tmp, so they wait in /dev/shm while it is replaced.
        mount -t tmpfs tmpfs /dev/shm
        for folder; do mkdir -p "/dev/shm/${folder//\//_}"; mount --bind "$folder" "/dev/shm/${folder//\//_}"; done
        mount -t tmpfs tmpfs /tmp; mkdir /tmp/home
        for folder; do mkdir -p "$folder"; mount --bind "/dev/shm/${folder//\//_}" "$folder"; done
        touch "$STATE/$name.ready"
        while :; do sleep 3600 & wait; done' - "$1" "$SHARED" "$project" "$venv" </dev/null >"$STATE/$1.log" 2>&1 &
    for _ in $(seq 100); do [ -e "$STATE/$1.ready" ] && break; sleep 0.1; done
    pgrep -P $! >"$STATE/$1.pid"  # The host's process 1. Ending it ends all that runs there.
}
crash() { [ ! -e "$STATE/$1.pid" ] || { kill -KILL "$(cat "$STATE/$1.pid")"; rm "$STATE/$1.pid"; }; }

command=$1; shift
case $command in
up)
    mkdir -p "$STATE"
    echo "127.0.0.1 localhost" >"$STATE/hosts"
    for host in head $(seq -f node%g "$1"); do echo "10.77.0.$(number "$host") $host" >>"$STATE/hosts"; done
    ip netns add "$PREFIX-head"
    ip -n "$PREFIX-head" link add eth0 type bridge
    for host in head $(seq -f node%g "$1"); do
        if [ "$host" != head ]; then
            ip netns add "$PREFIX-$host"
            ip -n "$PREFIX-head" link add "$host" type veth peer name eth0 netns "$PREFIX-$host"
            ip -n "$PREFIX-head" link set "$host" master eth0 up
        fi
        ip -n "$PREFIX-$host" address add "10.77.0.$(number "$host")/24" dev eth0
        ip -n "$PREFIX-$host" link set eth0 up
        ip -n "$PREFIX-$host" link set lo up
        boot "$host"
    done
    # What a launcher calls in place of ssh: options, the host, and a command line for a shell.
    printf '#!/bin/bash\nwhile [[ $1 == -* ]]; do shift; done\nhost=$1; shift\nexec %q on "$host" bash -c "$*"\n' "$self" >"$STATE/ssh"
    chmod +x "$STATE/ssh" ;;
on)
    host=$1; shift
    exec nsenter --target "$(cat "$STATE/$host.pid")" --net --uts --ipc --mount --pid --wdns="$PWD" \
        env -u XDG_CACHE_HOME HOME=/tmp/home bash -c '[ ! -e "$0" ] || . "$0"; exec "$@"' "$STATE/$host.env" "$@" ;;
launch)  # It stays in the machine's process table, so that it can enter the nodes'.
    exec nsenter --target "$(cat "$STATE/head.pid")" --net --uts unshare --mount \
        bash -ec 'mount --bind "$STATE/hosts" /etc/hosts; exec env -u XDG_CACHE_HOME "$@"' - "$@" ;;
cut) ip -n "$PREFIX-head" link set "$1" nomaster ;;
mend) ip -n "$PREFIX-head" link set "$1" master eth0 ;;
crash) crash "$1" ;;
boot) boot "$1" ;;
down)
    for host in $(awk 'NR > 1 {print $2}' "$STATE/hosts"); do
        crash "$host" || true
        ip netns delete "$PREFIX-$host" || true
    done
    rm -r "$STATE" ;;
esac
