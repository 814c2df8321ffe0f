# shellcheck shell=bash
# What the lab's benchmarks stand on. Each runs in network and mount namespaces of its own, so its
# hosts can reach nothing else and go when it does. Its files are on a tmpfs. The script itself is
# the hub, to which every other host has one link.
if [[ -z ${IN_LAB:-} ]]; then
    ((EUID == 0)) || { echo "$0 needs root, to make network namespaces" >&2; exit 1; }
    IN_LAB=yes exec unshare --net --mount "$0" "$@"
fi
# shellcheck source=../rig.sh
. "$(dirname "${BASH_SOURCE[0]}")/../rig.sh"

# The namespace began with private copies of all mounts, which would keep their daemons alive.
mapfile -t inherited < <(awk '$3 ~ /^fuse\./ { print $2 }' /proc/mounts | sort -r)
for point in "${inherited[@]}"; do
    umount --lazy --internal-only --no-canonicalize --no-mtab "$(printf %b "${point//\\/\\0}")"
done

RESULTS=$BUILD/lab
HUB=10.74.0.1
mkdir -p "$RESULTS" /run/netns
mount -t tmpfs lab /run/netns
mount -t tmpfs lab "$WORK"
cd "$WORK"
mkdir .pids
on_clean_up umount -l "$WORK"
ip link set lo up
ip address add "$HUB/32" dev lo

address_of() { echo "10.74.1.$1"; } # HOST, a number from 1 to 254

# Routes a host's traffic through the devices hubHOST and hostHOST, and limits both directions. The
# queue is deep enough to drop nothing, and TCP is Linux's default whatever this machine's is.
attach() { # HOST MBIT
    local limit="root tbf rate $2mbit burst $((128 + $2 / 4))kb limit 256mb"
    ip netns add "host$1"
    ip -batch - <<-END
	link set host$1 netns host$1
	link set hub$1 txqueuelen 10000 up
	route add $(address_of "$1") dev hub$1 src $HUB congctl cubic
	END
    ip -netns "host$1" -batch - <<-END
	link set lo up
	link set host$1 txqueuelen 10000 up
	address add $(address_of "$1")/32 dev host$1
	route add $HUB dev host$1 congctl cubic
	END
    tc -batch - <<<"qdisc add dev hub$1 $limit"
    tc -netns "host$1" -batch - <<<"qdisc add dev host$1 $limit"
}

near_host() { # HOST MBIT
    ip link add name "hub$1" type veth peer name "host$1"
    attach "$@"
}

far_host() { # HOST MBIT ROUND-TRIP-MS
    spawn "wire$1" lab-delay "hub$1" "host$1" "$(($3 / 2))ms"
    await ip link show "hub$1"
    await ip link show "host$1"
    attach "$1" "$2"
}

spawn_on() { spawn "$2" nsenter "--net=/run/netns/host$1" "${@:3}"; } # HOST NAME COMMAND...
run_on() { nsenter "--net=/run/netns/host$1" "${@:2}"; }              # HOST COMMAND...

# The server that new_volume uses, where every host can reach it.
serve_on_hub() {
    spawn nodes liquidnode --no-token --listen "$HUB:7402" "$WORK/nodes"
    echo "http://$HUB:7402" >nodes.url
    await grep -q http nodes.log
}

# Mounts a new follower on ./mntHOST, so that every byte must cross the host's link.
follow_on() { # HOST [MOUNT-OPTION]...
    if is_mounted "mnt$1"; then unmount "mnt$1"; fi
    rm -rf "vol$1"
    mkdir -p "mnt$1"
    run_on "$1" liquidctl follow "vol$1" "$(url)/0" >follow.log
    spawn_on "$1" "mnt$1" liquidfs -f "${@:2}" "vol$1" "$WORK/mnt$1"
    await answers_or_ended "mnt$1"
    pid_of "mnt$1" >/dev/null || fail "the daemon ended: $(<"mnt$1.log")"
}
