#!/usr/bin/env bash
# What three nested quotas cost writes, as a share of the daemon's instructions. That leaves out the
# kernel and the nodes, so the share of the time is smaller.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"

: "${WRITES:=10000}"
deepest=mnt/a/b/c/d/e/f

# With all that they call. A function may be listed twice.
quota_instructions() {
    callgrind_annotate --inclusive=yes --threshold=100 --auto=no counts.* | tr -d , | awk '
        match($0, /:(db_quota_[a-z_]+|db_accounts_write_back)/) { cost[substr($0, RSTART, RLENGTH)] = $1 }
        END { for (name in cost) print cost[name] }' | add_up
}

count() { # WORK AMOUNT COMMAND...
    local pid total
    pid=$(pid_of mnt)
    callgrind_control --zero "$pid" &>/dev/null
    synced "${@:3}" &>/dev/null
    callgrind_control --dump "$pid" &>/dev/null
    total=$(awk '$1 == "totals:" { print $2 }' counts.*)
    SUBJECT=instructions record "$1" "$total / $2"
    SUBJECT='% for quotas' record "$1" "100 * $(quota_instructions) / $total"
    rm counts.*
}

# Probes go by the clock, and would swell the total of so slow a daemon.
make_volume 6 --set compression=none --set commit_interval=1h --set probe_interval=5min
mkdir mnt
spawn mnt valgrind -q --tool=callgrind --sim-hints=fuse-compatible --callgrind-out-file=counts \
    liquidfs -f vol "$WORK/mnt"
await answers_or_ended mnt
mkdir -p $deepest
for dir in mnt mnt/a mnt/a/b/c; do liquidctl quota set $dir bytes=1T inodes=1000000000; done >/dev/null
count 'an append of 512 B' "$WRITES" dd if=/dev/urandom of=$deepest/log bs=512 count="$WRITES"
count 'a write of 1 MiB' 64 workload write $deepest/large 64M
count 'a new file of 4 KiB' "$FILES" workload fill $deepest/small 4K "$FILES"
discard_volume
print_figures
