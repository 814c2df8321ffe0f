#!/usr/bin/env bash
# Whether followers add up: one, then three, each behind its own link and reading its own file.
: "${SIZE_MIB:=192}" "${LINK_MBIT:=100}"
# shellcheck source=lab.sh
. "$(dirname "$0")/lab.sh"

read_together() { # HOST...
    local host readers=() reader
    for host; do
        workload read "mnt$host/file$host" "${SIZE_MIB}M" &
        readers+=($!)
    done
    for reader in "${readers[@]}"; do wait "$reader"; done
}

measure() { # HOST...
    local host
    SUBJECT="$# reading"
    for host; do follow_on "$host"; done
    rate "$code, MB/s in all" "$# * $SIZE_MIB * 1.048576" read_together "$@"
    for host; do unmount "mnt$host"; done
}

serve_on_hub
for host in 1 2 3; do near_host "$host" "$LINK_MBIT"; done
for n in 402 12; do
    code="($n, $((2 * n / 3)))"
    new_volume "$n" $((2 * n / 3))
    for host in 1 2 3; do synced workload write "mnt/file$host" "${SIZE_MIB}M"; done
    unmount mnt
    for ((round = 0; round < ROUNDS; round++)); do
        measure 1
        measure 1 2 3
    done
done
compare '3 reading' '1 reading'
print_figures
