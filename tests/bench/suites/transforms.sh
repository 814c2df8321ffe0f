#!/usr/bin/env bash
# What encryption and compression cost at n = 402, and what compression saves on C headers.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"
: "${HEADERS:=/usr/include}"

measure() { # SUBJECT [MKFS-OPTION]...
    SUBJECT=$1
    new_volume 402 268 "${@:2}"
    rate 'sequential write, MiB/s' "$SIZE_MIB" write_large "$SIZE_MIB"
    cold_volume
    rate 'cold sequential read, MiB/s' "$SIZE_MIB" read_large "$SIZE_MIB"
}

measure_space() { # SUBJECT [MKFS-OPTION]...
    SUBJECT=$1
    new_volume 402 268 "${@:2}"
    synced rsync -a "$HEADERS/" mnt/headers
    record 'C headers, raw bytes per byte' "$(raw_bytes nodes) / $(raw_bytes "$HEADERS/")"
    remount
    diff -r --no-dereference "$HEADERS" mnt/headers
}

head -c 32 /dev/urandom >key
for ((round = 0; round < ROUNDS; round++)); do
    measure plain
    measure encrypted --key-file key
    measure zstd --set compression=zstd
done
measure_space plain
measure_space zstd --set compression=zstd
discard_volume
compare encrypted plain
compare zstd plain
print_figures
