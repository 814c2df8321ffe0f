#!/usr/bin/env bash
# What snapshots cost: taking and deleting one beside few files and many, and work beside many.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"
: "${MANY_FILES:=1000000}" "${SNAPSHOTS:=1000}"

snapshot() { liquidctl snapshot "$1" mnt "${@:2}"; } # VERB [NAME]...
node_bytes() { du -sb nodes | cut -f 1; }
per_file() { timed "${@:2}"; record "$1, us per file" "1e6 * $ELAPSED / $FILES"; } # FIGURE COMMAND...

take_and_delete() { # NAME
    local before
    synced workload fill "mnt/$1" 1K 10
    before=$(node_bytes)
    duration 'take one' snapshot create "$1"
    record 'take one, KiB on the nodes' "($(node_bytes) - $before) / 1024"
    synced rm -r "mnt/$1"
    duration 'delete one that frees 10 files' snapshot delete "$1"
}

longest_call_ms() { # while the process "deletion" runs
    local longest=0 start took
    until ended deletion; do
        start=${EPOCHREALTIME/./}
        : >mnt/probe
        took=$((${EPOCHREALTIME/./} - start))
        ((took < longest)) || longest=$took
    done
    echo "$longest / 1000"
}

# The first snapshot also starts to publish the birth times; gc's checkpoint ends that.
for count in 10 "$MANY_FILES"; do
    SUBJECT="$count files"
    new_volume 12 8
    synced workload fill mnt/many 1K "$count"
    duration 'take the first' snapshot create first
    liquidctl gc mnt >/dev/null
    for ((round = 0; round < ROUNDS; round++)); do take_and_delete "$round"; done
    synced rm -r mnt/many
    duration 'list' snapshot list
    start=$SECONDS
    spawn deletion liquidctl snapshot delete mnt first
    record 'free all files: longest call, ms' "$(longest_call_ms)"
    record 'free all files, s' "$SECONDS - $start"
done
compare "$MANY_FILES files" '10 files'

list_files() { find mnt/work -type f -printf '%s\n' | grep -cx 4096; }
checkpoint() { if ((taken > 0)); then snapshot create >/dev/null; else liquidctl sync mnt; fi; }

# Where there are snapshots, the newest has every file that is then changed or deleted.
work() {
    per_file create synced workload fill mnt/work 4K "$FILES"
    per_file 'delete, if new' synced rm -r mnt/work
    workload fill mnt/work 4K "$FILES"
    checkpoint
    remount
    per_file list list_files
    per_file read workload scan mnt/work 4K "$FILES"
    per_file 'chmod, if in a snapshot' synced chmod -R o-r mnt/work
    checkpoint
    per_file 'delete, if in a snapshot' synced rm -r mnt/work
    rate 'write a large file, MiB/s' "$SIZE_MIB" write_large "$SIZE_MIB"
    rm mnt/large
    liquidctl gc mnt >/dev/null
}

# Several at a time share their commits.
take_many() { # COUNT
    # shellcheck disable=SC2016 # for the inner shell
    seq "$1" | xargs -rP 16 -n 1 sh -c \
        'echo "$0" >"mnt/changed-$(($0 % 5))" && liquidctl snapshot create mnt "$0"' >/dev/null
}

new_volume 12 8
workload fill mnt/old 4K "$FILES"
for taken in 0 "$SNAPSHOTS"; do
    SUBJECT="$taken snaps"
    take_many "$taken"
    liquidctl gc mnt >/dev/null
    for ((round = 0; round < ROUNDS; round++)); do work; done
done
discard_volume
compare "$SNAPSHOTS snaps" '0 snaps'
print_figures
