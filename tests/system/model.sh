#!/usr/bin/env bash
# Random calls against a mount and against a local directory, with the data moving in between.
# MODEL_SEED and MODEL_STEPS choose another or a longer run.
# sanitizers: asan tsan
# under tsan: plain
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

seed=${MODEL_SEED:-1}
steps=${MODEL_STEPS:-500}

round() { model $((seed++)) "$steps" local mnt "liquidctl sync mnt" "liquidctl gc mnt"; }

# Nodes are lost one by one, as far as writing goes on, and then as far as reading does.
run_model() { # MKFS-OPTION...
    mkdir local
    (setfattr -n user.probe local && setfacl -m "u:$UID:rwx" local && setfacl -b local) ||
        skip "the local directory lacks extended attributes or ACLs"
    make_volume 9 --k 6 --set object_size=1MiB --set cache_size=4MiB "$@"
    mount_volume
    round
    remount
    round
    destroy nodes/0
    round
    unmount
    destroy nodes/3
    mount_volume -o disk_cache_size=8MiB
    round
    unmount
    destroy nodes/5
    mount_volume
    model 0 0 local mnt
    unmount
}

test_a_plain_volume_behaves_like_a_local_directory() {
    run_model
}

test_so_does_an_encrypted_and_compressed_one() {
    seed=$((seed + 100))
    random_file key 32
    chmod 600 key
    run_model --key-file key --set compression=zstd
}

run_tests "$@"
