#!/usr/bin/env bash
# Mount, copy files in, lose nodes, read everything back.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

# The plain build, as a user would run it.
test_the_demo_tells_its_story_and_cleans_up() {
    need_fuse
    mkdir scratch
    expect 0 'identical.*whole, but at risk.*node replace --blank.*nothing was lost' \
        env BUILD="$ROOT/build" TMPDIR="$WORK/scratch" DEMO_FILE_SIZE=32M "$ROOT/dist/demo"
    assert_eq "$(ls -A scratch)" ""
}

test_an_interrupted_demo_cleans_up() {
    need_fuse
    mkdir scratch
    spawn demo env BUILD="$ROOT/build" TMPDIR="$WORK/scratch" DEMO_FILE_SIZE=1M \
        DEMO_TREE=/usr/include/linux "$ROOT/dist/demo"
    await grep -q rsync demo.log
    stop demo TERM
    assert_eq "$(ls -A scratch)" ""
    assert_eq "$(grep -c "$WORK" /proc/mounts)" 0
}

test_402_nodes_hold_mixed_files_at_under_1_6_bytes_per_byte_and_bear_the_loss_of_130() {
    make_volume 402
    mount_volume
    random_file large 250M
    rsync -a /usr/include/linux large mnt/
    liquidctl sync mnt
    assert_le $(($(disk_bytes nodes) * 10)) $(($(du -scb /usr/include/linux large | tail -n 1 | cut -f1) * 16))
    assert_eq "$(status .staged_bytes)" 0
    await nothing_is_staged
    unmount
    destroy nodes/{0..129}
    mount_volume
    diff -r --no-dereference /usr/include/linux mnt/linux
    cmp large mnt/large
    status_is '.health == "at-risk" and .objects.min_fragments == 272 and .margin.nodes == 2'
    expect 4 'whole, but at risk' liquidfsck mnt
    expect 0 'survives the loss of 2 more nodes' liquidctl info mnt/large
    unmount
}

bears_all_its_redundancy() { # NODES K
    make_volume "$1"
    status_is ".code.n == $1 and .code.k == $2 and .margin.nodes == $1 - $2"
    mount_volume
    random_file large 20M
    rsync -a /usr/include/linux large mnt/
    expect 0 '' liquidfsck mnt
    unmount
    for ((node = 0; node < $1 - $2; node++)); do destroy "nodes/$node"; done
    mount_volume
    diff -r --no-dereference /usr/include/linux mnt/linux
    cmp large mnt/large
    expect 4 'whole, but at risk.*one more node' liquidfsck mnt
    unmount
}

test_3_nodes() { bears_all_its_redundancy 3 2; }
test_6_nodes() { bears_all_its_redundancy 6 4; }
test_12_nodes() { bears_all_its_redundancy 12 8; }

test_a_file_much_larger_than_staging_and_cache_goes_in_and_comes_out() {
    make_volume 6 --set staging_size=8MiB --set cache_size=8MiB
    mount_volume
    random_file large 160M
    cp large mnt/
    assert_le "$(disk_bytes vol/staging)" $((9 << 20))
    remount
    cmp large mnt/large
}

one_loss_too_many() { # NODES LAST-NODE-TO-GO
    make_volume "$1"
    mount_volume
    random_file large 8M
    cp large mnt/
    remount
    mkdir away
    for ((node = 0; node <= $2; node++)); do mv "nodes/$node" away/; done
    expect 1 'Input/output error' dd if=mnt/large of=partial bs=4096
    cmp -n "$(stat -c %s partial)" partial large
    mv away/* nodes/
    await cmp large mnt/large
    await status_is '.health == "ok" and .objects.degraded == 0'
}

test_one_loss_too_many_gives_eio_until_the_nodes_return() { one_loss_too_many 12 4; }
test_one_loss_too_many_on_402_nodes() { one_loss_too_many 402 134; }

run_tests "$@"
