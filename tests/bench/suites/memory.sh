#!/usr/bin/env bash
# The daemon's peak memory at n = 402, and its CPU time when idle.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"
: "${HUGE_MIB:=20480}" "${OPEN_FILES:=1000}" "${OPEN_MIB:=8}" "${IDLE_SECONDS:=30}"

peak_of() { # FIGURE COMMAND...: on a new daemon
    remount
    "${@:2}"
    record "$1, peak MiB" "$(peak_mib)"
}

write_many() {
    local i
    for ((i = 0; i < OPEN_FILES; i++)); do workload write "mnt/open.$i" "${OPEN_MIB}M"; done
}

read_while_writing() {
    read_large "$HUGE_MIB" &
    synced write_many
    wait $!
}

SUBJECT=402,268
new_volume 402 268
peak_of 'write one file' write_large "$HUGE_MIB"
peak_of 'read it while writing others' read_while_writing
peak_of 'hold those open, read 2 MiB each' workload hold mnt/open 2M "$OPEN_FILES"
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
