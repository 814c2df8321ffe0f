#!/usr/bin/env bash
# Small files in random order at n = 402 with 89 nodes gone, without size classes and with them.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"

# Few of the files are read, as in an archive that is far larger than the cache.
: "${SMALL_FILES:=40000}" "${READS:=500}"

for SUBJECT in off on; do
    new_volume 402 268 --set "size_classes=$SUBJECT"
    synced workload fill mnt/small 16K "$SMALL_FILES"
    record 'raw bytes per byte' "$(raw_bytes nodes) / ($SMALL_FILES * 16384)"
    take_nodes 89 402
    mount_volume
    for ((round = 0; round < ROUNDS; round++)); do
        cold_volume
        rate 'cold read of 16 KiB files, files/s' "$READS" \
            workload pick mnt/small 16K "$SMALL_FILES" "$READS"
    done
done
discard_volume
compare on off
print_figures
