#!/usr/bin/env bash
# Small files in random order at n = 402 with 89 nodes gone, without size classes and with them.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"

measure() { # MKFS-OPTION...
    new_volume 402 268 "$@"
    synced workload fill mnt/small 16K "$FILES"
    record 'raw bytes per byte' "$(stored_bytes nodes) / ($FILES * 16384)"
    take_nodes 89 402
    mount_volume
    drop_caches
    rate 'cold read of 16 KiB files, files/s' "$FILES" workload pick mnt/small 16K "$FILES"
}

for ((round = 0; round < ROUNDS; round++)); do
    for SUBJECT in off on; do measure --set "size_classes=$SUBJECT"; done
done
discard_volume
compare on off
print_figures
