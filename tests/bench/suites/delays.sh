#!/usr/bin/env bash
# How long people wait at n = 402: for a follower to show a change, and beside many busy writers.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"
: "${CHANGES:=20}"

keep_longest() { longest_us=$((${ELAPSED%e-6} > longest_us ? ${ELAPSED%e-6} : longest_us)); }

follower_lag() {
    local i longest_us=0
    liquidctl follow reader "$(url)/0" >/dev/null
    mount_at reader seen
    for ((i = 0; i < CHANGES; i++)); do
        synced touch "mnt/change-$i"
        timed await test -e "seen/change-$i"
        keep_longest
    done
    record "a follower's longest lag, ms" "$longest_us / 1e3"
    unmount seen
    rm -r reader
}

copy_sixteen_times() {
    seq 16 | xargs -P 16 -I{} cp -a tree mnt/copy-{}
    touch copied
}

check_until_copied() { until [[ -e copied ]]; do liquidfsck mnt >fsck.log; done; }
write_note() { echo note >"mnt/note-$RANDOM"; }

crowd() {
    local copier checker longest_us=0 log_bytes=0 bytes
    copy_sixteen_times &
    copier=$!
    check_until_copied &
    checker=$!
    while [[ -e /proc/$copier ]]; do
        timed write_note
        keep_longest
        bytes=$(stat -c %s vol/*-wal)
        log_bytes=$((bytes > log_bytes ? bytes : log_bytes))
    done
    wait "$copier"
    wait "$checker"
    rm copied
    record 'longest small write in a crowd, ms' "$longest_us / 1e3"
    record "the database's largest log, MiB" "$log_bytes / 2^20"
}

SUBJECT=402,268
workload tree tree 64K "$FILES"
for ((round = 0; round < ROUNDS; round++)); do
    new_volume 402 268
    follower_lag
    crowd
done
discard_volume
print_figures
