#!/usr/bin/env bash
# The staging area, full disks, and the collection of garbage.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"
# shellcheck source=../support/tree.sh
. "$(dirname "$0")/../support/tree.sh"

# The same bytes for the same name, so that nothing need be kept to compare with.
stream() { # NAME SIZE
    head -c "$2" /dev/zero | openssl enc -aes-128-ctr -iv 0 -K "$(md5sum <<<"$1" | head -c 32)"
} 2>/dev/null

put() { stream "$1" "$2" | dd of="mnt/$1" bs=1M iflag=fullblock conv=fsync status=none; }
has() { stream "$1" "$2" | cmp - "mnt/$1"; }
fragments() { find nodes -path '*/data/*' -type f | sort; }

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

test_a_gibibyte_goes_through_a_small_volume() {
    local size=${SPACE_STREAM_SIZE:-1G}
    small_disk local 128M
    serve
    # Zeros compress, so the nodes stay small; the staging area holds them as they are.
    mkfs.liquidfs --set compression=zstd:1 --set io_timeout=1s local/vol "$(url)/{0..2}"
    ln -s local/vol vol
    mount_volume
    head -c "$size" /dev/zero | dd of=mnt/large bs=1M iflag=fullblock conv=fsync status=none
    liquidctl sync mnt
    assert_eq "$(stat -c %s mnt/large)" "$(numfmt --from=iec "$size")" "the size"
    cmp -n "$size" mnt/large /dev/zero

    stop nodes
    put kept 20M
    expect error 'No space left' put refused 200M
    expect 0 "$(url)" status .upload_failure
    expect 1 "$(url)" liquidctl sync mnt
    liquidctl umount --force mnt || true
    await ended mnt
    mount_volume
    has kept 20M
    serve
    await status_is '.staged_bytes == 0'
    put more 80M
    remount
    has kept 20M
    has more 80M
}

test_gc_leaves_little_more_than_the_live_bytes() {
    make_volume 12 --set object_size=4MiB
    mount_volume
    many_files mnt/files 100 100K
    random_file pool 2M
    for i in {1..100}; do
        dd if=pool of=mnt/rewritten bs=1M count=1 skip="$i" iflag=skip_bytes conv=notrunc status=none
        ((i % 25)) || liquidctl sync mnt
    done
    rm mnt/files/*[02468]
    manifest mnt >before
    liquidctl gc mnt
    assert_le "$(raw_bytes)" $(((50 * 100 + 1024) * 1024 * 18 / 10)) "raw bytes"
    assert_eq "$(status .space.garbage_bytes)" 0 "garbage"
    remount
    manifest mnt | cmp - before
}

test_fsync_makes_no_objects_and_gc_merges_those_of_syncs() {
    make_volume 3
    mount_volume
    many_files files "${SPACE_FILES:-1000}" 100
    rsync -r --inplace --fsync files mnt
    liquidctl sync mnt
    assert_le "$(status .objects.total)" 8 "objects"
    diff -r files mnt/files
    for i in {1..10}; do echo "$i" >"mnt/synced$i" && liquidctl sync mnt; done
    liquidctl gc mnt
    assert_eq "$(fragments | wc -l)" 6 "fragments, of one object and one checkpoint"
    remount
    cat mnt/synced{1..10} | cmp - <(seq 10)
}

test_space_is_freed_in_the_background() {
    make_volume 3 --set commit_interval=100ms
    mount_volume
    put large 4M
    liquidctl sync mnt
    rm mnt/large
    await holds_at_most 200000
}

holds_at_most() { (($(raw_bytes) <= $1)); }

test_concurrent_large_files_get_objects_of_their_own() {
    make_volume 3
    mount_volume
    head -c 24M /dev/zero | tee mnt/one >mnt/two
    liquidctl sync mnt
    rm mnt/one
    liquidctl sync mnt
    assert_le "$(status .space.dead_bytes)" $((8 << 20)) "dead bytes among those of the other file"
}

test_a_listing_cut_short_deletes_nothing_live() {
    serve_faulty
    make_volume 6 --set object_size=64KiB
    mount_volume
    many_files mnt/files 40 30K
    liquidctl gc mnt
    fragments >live
    for node in 0 1; do
        sample=$(grep -m 1 "^nodes/$node/" live)
        cp "$sample" "${sample%/*}/$(printf %032x 5).${sample##*.}"
    done
    fault nodes/0 cut LIST
    liquidctl gc mnt || true
    assert_eq "$(fragments | comm -13 - live)" "" "live fragments that are gone"
    heal nodes/0
    await collects_all
    assert_eq "$(status .objects.degraded)" 0 "degraded objects"
}

collects_all() { liquidctl gc mnt && fragments | diff - live; }

test_a_database_error_in_a_collection_deletes_nothing_live() {
    loop_disk local 96M
    serve
    mkfs.liquidfs --set object_size=128KiB local/vol "$(url)/{0..2}"
    ln -s local/vol vol
    mount_volume
    many_files mnt/files 200 20K
    liquidctl sync mnt
    rm mnt/files/*[02468]
    liquidctl sync mnt
    manifest mnt >before
    fragments >older
    spawn gc liquidctl gc mnt
    await has_lost_some older
    power-cut local
    await ended gc
    grep -q 'liquidctl: ' gc.log
    stop mnt
    umount -l mnt
    liquidctl follow reader "$(url)/0"
    mount_at reader seen
    manifest seen | cmp - before
    power_on local
    mount_volume
    liquidctl gc mnt
    manifest mnt | cmp - before
}

has_lost_some() { [[ -n $(fragments | comm -13 - "$1") ]]; }

test_collecting_during_uploads_and_reads() {
    make_volume 6 --set object_size=256KiB --set staging_size=2MiB
    mount_volume -o cache_size=4MiB
    spawn gc bash -c 'until [[ -e done ]]; do liquidctl gc mnt || touch failed; done'
    for i in {1..24}; do
        put "f$i" 150K
        ((i % 2)) || rm "mnt/f$((i - 1))"
        earlier=f$((i / 2 & ~1))
        ((i < 4)) || dd if="mnt/$earlier" iflag=direct bs=1M status=none | cmp - <(stream "$earlier" 150K)
    done
    touch 'done'
    await ended gc
    test ! -e failed
    remount
    for i in {2..24..2}; do has "f$i" 150K; done
    expect 0 '' liquidfsck --deep mnt
}

test_a_damaged_staged_object_costs_only_its_damaged_part() {
    make_volume 3 --set commit_interval=1h
    mount_volume
    for name in a b c; do put "$name" 200K; done
    stop mnt
    umount -l mnt
    echo damage | dd of="$(echo vol/staging/*)" bs=1 seek=300000 conv=notrunc status=none
    mount_volume
    put other 200K
    expect 1 'staging/0+1 is damaged' liquidctl sync mnt
    expect 0 'staging/0+1 is damaged' status .upload_failure
    expect error 'Input/output' cat mnt/b
    stream b 80K | cmp - <(dd if=mnt/b bs=4K count=20 iflag=direct status=none)
    put b 100K
    remount
    for name in a c other; do has "$name" 200K; done
    assert_eq "$(ls vol/staging)" "" "what is left in the staging area"
}

# nginx does not sync, so a power cut takes from it what it has acknowledged.
test_staged_copies_and_garbage_wait_for_settle_time() {
    loop_disk nodes 64M
    serve_nginx
    mkfs.liquidfs --set settle_time=0 vol "$(url)/{0..2}"
    mount_volume
    put replaced 300K
    liquidctl gc mnt
    sync -f nodes
    fragments >older
    liquidctl set mnt settle_time=1h
    put file 300K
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
    has file 300K
    test ! -e mnt/replaced
}

run_tests "$@"
