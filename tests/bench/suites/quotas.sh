#!/usr/bin/env bash
# What quotas cost writes, in instructions of the daemon. Those hardly vary from run to run, and
# leave out the kernel and the nodes, so the true share is smaller.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"

: "${WRITES:=10000}"
deepest=mnt/a/b/c/d/e/f

count() { # FIGURE AMOUNT COMMAND...: it must end with a sync
    local pid
    pid=$(pid_of mnt)
    callgrind_control --zero "$pid" &>/dev/null
    synced "${@:3}" >/dev/null 2>&1
    callgrind_control --dump "$pid" &>/dev/null
    record "$1" "$(awk '$1 == "totals:" { print $2 }' counts.*) / $2"
    rm counts.*
}

for SUBJECT in none nested; do
    discard_volume
    make_volume 6 --set compression=none --set commit_interval=1h
    mkdir -p mnt
    spawn mnt valgrind -q --tool=callgrind --sim-hints=fuse-compatible --callgrind-out-file=counts \
        liquidfs -f vol "$WORK/mnt"
    await answers_or_ended mnt
    mkdir -p $deepest
    if [[ $SUBJECT == nested ]]; then
        for dir in mnt mnt/a mnt/a/b/c; do liquidctl quota set $dir bytes=1T inodes=1000000000; done
    fi >/dev/null
    liquidctl sync mnt
    count 'instructions per 512 B append' "$WRITES" dd if=/dev/urandom of=$deepest/log bs=512 count="$WRITES"
    count 'instructions per 1 MiB write' 64 workload write $deepest/large 64M
    count 'instructions per new 4 KiB file' "$FILES" workload fill $deepest/small 4K "$FILES"
done
discard_volume
compare nested none
print_figures
