#!/usr/bin/env bash
# What a byte costs on 3010 nodes, beside 402.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"
: "${WIDE_MIB:=8192}"

per_gib() { timed "${@:2}"; record "$1, s per GiB" "1024 * $ELAPSED / $WIDE_MIB"; } # FIGURE COMMAND...

for ((round = 0; round < ROUNDS; round++)); do
    for SUBJECT in 402,268 3010,2150; do
        new_volume "${SUBJECT%,*}" "${SUBJECT#*,}"
        per_gib write write_large "$WIDE_MIB"
        cold_volume
        per_gib 'cold read' read_large "$WIDE_MIB"
        unmount mnt
        drop_caches
        per_gib liquidfsck liquidfsck vol
        drop_caches
        per_gib 'liquidfsck --deep' liquidfsck --deep vol
        rm -r vol
        drop_caches
        per_gib recovery recover_volume
        mount_volume
        assert_eq "$(stat -c %s mnt/large)" $((WIDE_MIB << 20)) 'size after recovery'
    done
done
discard_volume
compare 3010,2150 402,268
print_figures
