#!/usr/bin/env bash
# The staging area, and full disks.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"
# shellcheck source=../support/tree.sh
. "$(dirname "$0")/../support/tree.sh"

fill() { # DIR COUNT: copies files in until the nodes are full, and keeps in ./DIR those that went in
    many_files "$1" "$2" 250K
    mkdir "mnt/$1"
    expect 1 'No space left' cp "$1"/* "mnt/$1"
    find "mnt/$1" -type f ! -size 256000c -printf "$1/%f\n" -delete | xargs rm
    sync "mnt/$1"/*
}

count() { find "$1" -type f | wc -l; } # DIR

test_full_nodes_give_enospc_and_deleting_frees_space() {
    local sizes=(8 11 9 16 8 13) first
    for i in {0..5}; do small_disk "disk$i" "${sizes[i]}M"; done
    mkfs.liquidfs vol "$WORK"/disk{0..5}/node
    mount_volume
    fill a 135
    first=$(count a)
    assert_ge $((first * 250)) $((4 * 8 * 1024 * 8 / 10)) "KiB that fit"
    remount
    diff -r a mnt/a
    rm {a,mnt/a}/*[02468]
    fill b 80
    assert_ge "$(count b)" $((first * 4 / 10)) "files that fit after the deletions"

    rm disk0/node/*/data/*
    liquidctl repair mnt
    remount
    assert_eq "$(status .objects.degraded)" 0 "degraded objects"
    diff -r a mnt/a
    diff -r b mnt/b
}

test_writes_go_around_one_node_that_other_files_have_filled() {
    for i in {0..5}; do small_disk "disk$i" 8M; done
    mkfs.liquidfs vol "$WORK"/disk{0..5}/node
    mount_volume
    expect error 'No space left' cp /dev/zero disk0/other
    liquidctl status mnt
    put_stream file 4M
    liquidctl sync mnt
    status_is '.objects.degraded > 0 and .objects.min_fragments == 5'

    expect error 'No space left' cp /dev/zero disk1/other
    await status_is '.space.free_bytes == 0'
    rm disk{0,1}/other
    await is_repaired
    remount
    has_stream file 4M
}

test_writes_do_not_go_around_a_full_node_at_the_cost_of_all_redundancy() {
    for i in {0..2}; do small_disk "disk$i" 8M; done
    mkfs.liquidfs vol "$WORK"/disk{0..2}/node
    expect error 'No space left' cp /dev/zero disk0/other
    status_is '.space.free_bytes == 0'
}

is_repaired() { liquidctl repair mnt && status_is '.objects.degraded == 0'; }

test_a_file_goes_through_a_volume_on_a_smaller_disk() {
    local size=${SPACE_STREAM_SIZE:-256M}
    small_disk local 128M
    serve
    mkfs.liquidfs --set io_timeout=1s local/vol "$(url)/{0..2}"
    ln -s local/vol vol
    mount_volume
    put_stream large "$size"
    remount
    has_stream large "$size"

    stop nodes
    put_stream kept 20M
    expect error 'No space left' put_stream refused 200M
    expect 0 "$(url)" status .upload_failure
    expect 1 "$(url)" liquidctl sync mnt
    liquidctl umount --force mnt || true
    await ended mnt
    mount_volume
    has_stream kept 20M
    serve
    await status_is '.staged_bytes == 0'
    put_stream more 80M
    remount
    has_stream kept 20M
    has_stream more 80M
}

test_concurrent_large_files_get_objects_of_their_own() {
    make_volume 3
    mount_volume
    head -c 24M /dev/zero | tee mnt/one >mnt/two
    liquidctl sync mnt
    # Both begin in one object, and one of them stays there.
    assert_le "$(liquidctl info --json mnt | jq '[.objects[].size_bytes] | max')" $((26 << 20)) \
        "the largest object"
}

test_a_damaged_staged_object_costs_only_its_damaged_part() {
    make_volume 3 --set commit_interval=1h
    mount_volume
    for name in a b c; do put_stream "$name" 200K; done
    drop_mount
    echo damage | dd of="$(echo vol/staging/*)" bs=1 seek=300000 conv=notrunc status=none
    mount_volume
    put_stream other 200K
    expect 1 'staging/0+1 is damaged' liquidctl sync mnt
    expect 0 'staging/0+1 is damaged' status .upload_failure
    expect error 'Input/output' cat mnt/b
    stream b 80K | cmp - <(dd if=mnt/b bs=4K count=20 iflag=direct status=none)
    put_stream b 100K
    remount
    for name in a c other; do has_stream "$name" 200K; done
    assert_eq "$(ls vol/staging)" "" "what is left in the staging area"
}

has_fragments_above() { [[ -n $(find nodes -path '*/data/*' -size "+$1") ]]; } # SIZE
has_no_staged_copy() { [[ -z $(ls vol/staging) ]]; }

# nginx does not sync, so a power cut takes from it what it has acknowledged.
test_staged_copies_and_garbage_wait_for_settle_time() {
    loop_disk nodes 64M
    serve_nginx
    mkfs.liquidfs --set settle_time=0 vol "$(url)/{0..2}"
    mount_volume
    put_stream replaced 300K
    liquidctl gc mnt
    sync -f nodes
    fragments >older
    liquidctl set mnt settle_time=1h
    put_stream file 300K
    rm mnt/replaced
    liquidctl sync mnt
    assert_eq "$(status .settling_bytes)" $((300 * 1024)) "settling bytes"
    await status_is '.space.garbage_reason | test("settle_time")'
    assert_eq "$(fragments | comm -13 - older)" "" "fragments deleted too early"
    power-cut nodes
    stop nodes
    unmount
    power_on nodes
    serve_nginx
    assert_eq "$(find nodes -path '*/data/*' -size +100k | wc -l)" 3 "large fragments after the cut"

    mount_volume -o settle_time=200ms
    await status_is '.settling_bytes == 0 and .staged_bytes == 0'
    liquidctl gc mnt
    unmount
    rm -r vol
    expect 1 'has commit' liquidfsck --recover vol "$(url)/0"
    mount_volume
    has_stream file 300K
    test ! -e mnt/replaced
}

# The data is on the nodes' disks, but not yet the commit. A takeover then finds an orphan.
test_a_staged_copy_outlasts_a_commit_that_has_not_settled() {
    serve_nginx
    mkfs.liquidfs --set settle_time=100ms --set object_size=1MiB vol "$(url)/{0..2}"
    mount_volume -o commit_interval=1h,probe_interval=100ms
    put_stream file 1100K
    sync mnt/file
    await has_fragments_above 400k
    await status_is '.settling_bytes == 0 and .staged_bytes < 1048576'
    copy=$(find vol/staging -type f -size +900k)
    liquidctl set mnt settle_time=1h
    copy_live nodes before-the-commit
    liquidctl sync mnt
    unmount
    test -f "$copy"

    destroy nodes/*
    cp -a before-the-commit/* nodes
    expect 1 'has commit' liquidfsck --recover -o settle_time=0 new "$(url)/0"
    liquidctl gc new
    expect 1 '' has_fragments_above 400k
    mount_volume
    has_stream file 1100K
}

test_a_commit_that_cannot_settle_stalls_the_staging_area() {
    serve_nginx
    mkfs.liquidfs --set settle_time=100ms --set object_size=1MiB vol "$(url)/{0..2}"
    mount_volume -o commit_interval=1h,probe_interval=100ms
    put_stream file 1M
    await has_fragments_above 400k
    await status_is '.settling_bytes == 0 and .staged_bytes == 0'
    liquidctl set mnt settle_time=1h
    liquidctl sync mnt
    stop nodes
    # The commit's objects can be read back, but the directory of its head cannot be listed.
    sed -i 's|^ *server {|& location ~ ^/[0-9]/[0-9a-f]+/$ { return 500; }|' nodes.conf
    spawn nodes nginx -e stderr -p "$WORK/nodes.run" -c "$WORK/nodes.conf"
    liquidctl set mnt settle_time=100ms
    await status_is '.upload_failure | test("commit back")'
    stop nodes
    serve_nginx
    await status_is '.upload_failure == ""'
    await has_no_staged_copy
}

test_a_stall_in_settling_ends_on_an_idle_volume() {
    serve_nginx
    mkfs.liquidfs --set settle_time=1h vol "$(url)/{0..2}"
    mount_volume -o probe_interval=100ms
    put_stream file 100K
    liquidctl sync mnt
    stop nodes
    liquidctl set mnt settle_time=100ms
    await status_is '.upload_failure | test("settle_time")'
    serve_nginx
    await status_is '.settling_bytes == 0 and .upload_failure == ""'
}

run_tests "$@"
