#!/usr/bin/env bash
# liquidctl dedup.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

store() { cp -r --reflink=never "$@" mnt/; } # PATH...: as new data
stamps() { find mnt -printf '%p %i %s %A@ %T@ %C@\n' | sort; }
dedup() { liquidctl dedup --json "${@:2}" | jq -r "$1"; } # JQ-FILTER ARGUMENT...

test_equal_files_share_and_nothing_else_changes() {
    local raw
    make_volume 3
    mount_volume
    mkdir -p tree/{a,b}
    random_file tree/a/large 9M
    random_file tree/a/small 3000
    for name in tree/b/large tree/b/third tree/b/last-byte; do cp tree/a/large $name; done
    cp tree/a/small tree/b/small
    random_file tree/b/same-size 3000
    printf x | dd of=tree/b/last-byte bs=1 seek=$((9 * 1048576 - 1)) conv=notrunc
    store tree
    ln mnt/tree/b/third mnt/link
    cp mnt/tree/b/small mnt/clone
    liquidctl snapshot create mnt before
    liquidctl follow reader "$(url)/0"
    stamps >before
    raw=$(raw_bytes)

    expect 0 '3 files would share 18 MiB.*2.93 KiB was shared already.*Nothing was changed' liquidctl dedup --dry-run mnt
    assert_eq "$(dedup .shared_bytes --dry-run mnt/tree/b)" $((9 * 1048576))
    assert_eq "$(raw_bytes)" "$raw"
    assert_eq "$(status .space.live_bytes)" $((36 * 1048576 + 9000))

    expect 0 '3 files now share 18 MiB.*18 MiB of the volume is no longer.*freed [0-9.]+ MiB' liquidctl dedup mnt
    assert_eq "$(status .space.live_bytes)" $((18 * 1048576 + 6000))
    assert_le "$(raw_bytes)" $((raw * 51 / 100))
    expect 0 'Nothing more was shared' liquidctl dedup mnt
    unmount
    assert_eq "$(dedup .already_shared_bytes vol)" $((18 * 1048576 + 6000))
    liquidfsck --deep vol
    mount_volume
    stamps | diff before -
    mount_at reader seen
    liquidctl sync seen
    diff -r tree seen/tree
    diff -r tree seen/.snapshots/before/tree
    expect 1 'in a snapshot' liquidctl dedup mnt/.snapshots/before
    expect 1 'on the writer' liquidctl dedup seen

    for root in . mnt; do echo changed | dd of=$root/tree/b/large conv=notrunc && rm $root/tree/a/large; done
    liquidctl gc mnt
    remount
    diff -r tree mnt/tree
}

test_two_files_that_differ_only_at_the_end_stay_apart() {
    make_volume 3
    mount_volume
    random_file data 1M
    for name in a b; do { cat data && echo $name; } >$name; done
    store a b
    assert_eq "$(dedup .files mnt)" 0
    remount
    cmp a mnt/a
    cmp b mnt/b
}

test_holes_are_zeros_and_cost_nothing() {
    make_volume 3
    mount_volume
    random_file data 100K
    for name in a b c; do dd if=data of=mnt/$name bs=1M seek=1G; done
    dd if=/dev/zero of=mnt/c bs=1M count=1 seek=5 conv=notrunc
    assert_eq "$(dedup '"\(.files) \(.shared_bytes)"' mnt)" '2 204800'
    remount
    for name in a b c; do cmp data mnt/$name 0 1P; done
}

test_the_safer_copy_stays_and_an_unreadable_one_is_left() {
    local whole doomed
    make_volume 6 --set object_size=1M
    mount_volume
    random_file data 1M
    for name in lost weak whole; do
        cp data $name && store $name && liquidctl sync mnt
    done
    whole=$(object_of mnt/whole)
    doomed=(nodes/*/*/data/"$(object_of mnt/lost)".* nodes/5/*/data/"$(object_of mnt/weak)".*)
    unmount
    rm "${doomed[@]}"
    expect 1 '1 file now shares.*1 file could not be read' liquidctl dedup vol
    mount_volume
    assert_eq "$(object_of mnt/weak)" "$whole"
    cmp data mnt/weak
}

is_sharing() { (($(status .space.live_bytes) < $1)); } # FORMER-BYTES

test_writers_and_a_kill_do_no_harm() {
    local live
    make_volume 3
    mount_volume
    mkdir tree
    random_file data 2M
    split -b 4K -a 3 data tree/a
    split -b 4K -a 3 data tree/b
    store tree
    liquidctl sync mnt
    live=$(status .space.live_bytes)
    spawn dedup liquidctl dedup mnt
    await is_sharing "$live"
    sync mnt
    drop_mount
    mount_volume
    diff -r tree mnt/tree

    cp -r tree again
    store again
    spawn dedup liquidctl dedup mnt
    for file in again/a?[a-d]?; do
        echo "$file" 1<>"$file"
        echo "$file" 1<>"mnt/$file"
    done
    await ended dedup
    liquidctl dedup mnt
    remount
    diff -r tree mnt/tree
    diff -r again mnt/again
    assert_le "$(status .space.live_bytes)" $((2 * 1048576 + 104 * (4096 + 11))) "one copy, and the files that were changed"
    liquidfsck mnt
}

run_tests "$@"
