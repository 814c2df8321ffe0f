#!/usr/bin/env bash
# The daemon's peak memory at n = 402, and its CPU time when idle.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"
: "${HUGE_MIB:=20480}" "${OPEN_FILES:=1000}" "${OPEN_MIB:=4}" "${IDLE_SECONDS:=30}"

peak_of() { # FIGURE COMMAND...: on a new daemon
    remount
    "${@:2}"
    record "$1, peak MiB" "$(peak_mib)"
}

# Runs the command for each of eight users at once, with the user's number as its last argument.
eight_at_once() { # COMMAND...
    local user pid pids=()
    for user in {0..7}; do
        "$@" "$user" &
        pids+=($!)
    done
    for pid in "${pids[@]}"; do wait "$pid"; done
}

write_own() { workload write "mnt/own.$1" "$((HUGE_MIB / 64 + 1))M"; } # USER

read_own_and_write() { # USER
    local i
    workload read "mnt/own.$1" "$((HUGE_MIB / 64 + 1))M" &
    for ((i = $1; i < OPEN_FILES; i += 8)); do workload write "mnt/open.$i" "${OPEN_MIB}M"; done
    wait $!
}

SUBJECT=402,268
new_volume 402 268
peak_of 'write one file' write_large "$HUGE_MIB"
peak_of '8 writers' synced eight_at_once write_own
peak_of '8 readers and 8 writers' synced eight_at_once read_own_and_write
peak_of 'read 2 MiB of each open file' workload hold mnt/open 2M "$OPEN_FILES"
take_nodes 89 402
mount_volume
peak_of 'the same, 89 nodes gone' workload hold mnt/open 2M "$OPEN_FILES"
peak_of 'read the one file, 89 gone' read_large "$HUGE_MIB"
return_nodes
liquidctl status mnt >/dev/null
before=$(cpu_seconds)
sleep "$IDLE_SECONDS"
record 'idle, % of a core' "100 * ($(cpu_seconds) - $before) / $IDLE_SECONDS"
discard_volume
print_figures
