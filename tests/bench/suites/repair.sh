#!/usr/bin/env bash
# Repair after a fifth of 402 nodes were replaced, beside the peers that can heal.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"

HELD=repair_policy=fixed,repair_rate=1B/s,repair_max_rate=1B/s

replace_nodes() {
    take_nodes 80 402
    mapfile -t replaced < <(cd away && printf 'nodes/%s\n' *)
    rm -r away
    liquidctl node replace --blank vol >/dev/null
}

read_cold() { # FIGURE [MOUNT-OPTION]...
    remount "${@:2}"
    drop_caches
    rate "$1, MiB/s" "$SIZE_MIB" read_large "$SIZE_MIB"
}

measure_volume() {
    local read_before stored_before rebuilt
    new_volume 402 268
    write_large "$SIZE_MIB"
    replace_nodes
    mount_volume
    read_cold 'cold read, repair held' -o "$HELD"
    read_cold 'cold read, repair regulated'
    record 'regulated rate, bytes/s' "$(status .repair.rate_bytes_per_second)"

    # Afresh, so that no repair is half done when the clock starts.
    liquidctl repair mnt >/dev/null
    replace_nodes
    mount_volume -o "$HELD"
    drop_caches
    read_before=$(served_bytes) stored_before=$(raw_bytes "${replaced[@]}")
    timed liquidctl repair mnt
    rebuilt=$(($(raw_bytes "${replaced[@]}") - stored_before))
    record 'rebuilt, MiB/s' "$rebuilt / 2^20 / $ELAPSED"
    record 'bytes read per byte rebuilt' "($(served_bytes) - $read_before) / $rebuilt"

    # With r - 2 of the other nodes gone, the file needs every rebuilt fragment.
    unmount mnt
    printf 'nodes/%s\n' {0..401} | grep -vxFf <(printf '%s\n' "${replaced[@]}") | sed -n 1,132p |
        xargs rm -r
    mount_volume
    read_large "$SIZE_MIB"
    discard_volume
}

measure_peer() { # NAME
    local dir=${peer_dir[$1]} rebuilt seconds
    mkdir "$dir"
    on_clean_up rm -rf "$dir"
    workload write "$dir/large" "${SIZE_MIB}M"
    eval "${peer_flush[$1]}; ${peer_damage[$1]}" >&2
    drop_caches
    timed eval "${peer_heal[$1]}"
    read -r rebuilt seconds <.timed
    record 'rebuilt, MiB/s' "$rebuilt / 2^20 / ${seconds:-$ELAPSED}"
    workload read "$dir/large" "${SIZE_MIB}M"
    rm -r "$dir"
}

for ((round = 0; round < ROUNDS; round++)); do
    SUBJECT=402,268
    measure_volume
    for SUBJECT in "${!peer_heal[@]}"; do measure_peer "$SUBJECT"; done
done
[[ -z ${peer_heal[*]} ]] || compare 402,268 "${!peer_heal[@]}"
print_figures
