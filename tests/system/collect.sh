#!/usr/bin/env bash
# Compaction, and the deletion of garbage.
# sanitizers: asan tsan
# under tsan: background during_uploads
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"
# shellcheck source=../support/tree.sh
. "$(dirname "$0")/../support/tree.sh"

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
    put_stream large 4M
    liquidctl sync mnt
    rm mnt/large
    await holds_at_most 200000
}

holds_at_most() { (($(raw_bytes) <= $1)); }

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
    expect 0 Compacted liquidctl gc mnt
    assert_eq "$(fragments | comm -23 - live | cut -d/ -f2)" 0 "the node whose orphan is left"
    assert_eq "$(fragments | comm -13 - live)" "" "live fragments that are gone"
    heal nodes/0
    await collects_all
    assert_eq "$(status .objects.degraded)" 0 "degraded objects"
}

collects_all() { liquidctl gc mnt && fragments | diff - live; }

test_an_endless_listing_holds_up_nothing() {
    serve_faulty
    make_volume 3 --set commit_interval=100ms --set io_timeout=1h
    mount_volume
    put_stream large 1M
    liquidctl sync mnt
    fault nodes/0 endless LIST /data
    spawn gc liquidctl gc mnt
    await grep -q endless nodes.log
    rm mnt/large
    await holds_at_most 200000
    pid_of gc
    stop gc

    liquidctl set mnt io_timeout=200ms
    await gives_up_listing
}

gives_up_listing() {
    timeout 120 liquidctl gc mnt
    grep -q "$(url)/0 lists far more" mnt.log
}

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
    drop_mount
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
        put_stream "f$i" 150K
        ((i % 2)) || rm "mnt/f$((i - 1))"
        earlier=f$((i / 2 & ~1))
        ((i < 4)) || dd if="mnt/$earlier" iflag=direct bs=1M status=none | cmp - <(stream "$earlier" 150K)
    done
    touch 'done'
    await ended gc
    test ! -e failed
    remount
    for i in {2..24..2}; do has_stream "f$i" 150K; done
    expect 0 '' liquidfsck --deep mnt
}

run_tests "$@"
