#!/usr/bin/env bash
# A lost VOLUME comes back from the nodes alone, and a stale one does no harm.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/disk.sh
. "$ROOT/tests/support/disk.sh"
# shellcheck source=../support/tree.sh
. "$(dirname "$0")/../support/tree.sh"

recover() { expect 1 'has commit' liquidfsck --recover "$@"; }
heads_of() { find "nodes/$1" -name 'head-*' | sort; } # NODE
newest_head() { basename "$(heads_of 0 | tail -n 1)"; }

hide() { # NODE...
    mkdir -p hidden
    for node; do mv "nodes/$node" hidden; done
}

unhide() { mv hidden/* nodes; }

write_and_sync() { # NAME [MOUNTPOINT]
    random_file "${2:-mnt}/$1" 100000 "$1"
    liquidctl sync "${2:-mnt}"
}

has_file() { random_file expected 100000 "$1" && cmp expected "${2:-mnt}/$1"; } # NAME [MOUNTPOINT]

make_awkward_tree() {
    mkdir -p mnt/dir/deep
    echo one >mnt/$'not\xff\xfeutf-8'
    echo two >mnt/$'line\nbreak'
    random_file mnt/dir/large 3000000
    ln mnt/dir/large mnt/dir/deep/link
    ln -s $'to\xffnowhere' mnt/symlink
    mkfifo mnt/fifo
    liquidctl sync mnt
    truncate -s 40M mnt/holes
    echo middle | dd of=mnt/holes bs=1 seek=20000000 conv=notrunc status=none
    setfattr -n user.binary -v 0x00ff0a00 mnt/dir/large
    mv mnt/dir/deep mnt/moved
    chmod 4711 mnt/dir/large
    touch -d '1969-07-20 20:17:40.123456789' mnt/holes
    touch -d '2300-01-01 00:00:00.000000001' mnt/dir
}

test_recovers_everything_from_k_plus_2_nodes() {
    make_volume 40 --k 15
    mount_volume
    make_awkward_tree
    remount
    manifest mnt >before
    unmount
    destroy vol nodes/{1..23}
    recover vol "$(url)/{39..0}"
    node_files >files
    mount_volume
    manifest mnt | cmp - before
    assert_eq "$(stat -c %i mnt/moved/link)" "$(stat -c %i mnt/dir/large)" "a hard link's inode"
    assert_eq "$(status .objects.min_fragments)" 17 "fragments that recovery found"
    unmount
    node_files | diff - files
}

test_recovers_from_one_address_and_goes_on() {
    make_volume 6
    mount_volume
    for i in {1..40}; do echo "$i" >"mnt/f$i" && liquidctl sync mnt; done
    unmount
    for round in 1 2; do
        rm -r vol
        recover vol "$(url)/$round"
        mount_volume
        write_and_sync "after$round"
        rm "mnt/f$round"
        liquidctl gc mnt
        unmount
    done
    mount_volume
    cat mnt/f{3..40} | cmp - <(seq 3 40)
    for name in after1 after2; do has_file "$name"; done
    test ! -e mnt/f1
    assert_le "$(find nodes/0 -maxdepth 2 -type f | wc -l)" 30 "small files on a node"
    expect 0 '' liquidfsck --deep mnt
}

test_recovery_stops_if_the_newest_commit_is_unreadable() {
    make_volume 6
    mount_volume
    write_and_sync old
    fragments >older
    write_and_sync new
    unmount
    rm -r vol
    fragments | comm -13 older - >newer
    grep -E '^nodes/[0-2]/' newer | xargs rm
    node_files >files
    expect 8 'cannot read commit.*nodes?.*--rollback' liquidfsck --recover vol "$(url)/{0..5}"
    test ! -e vol
    node_files | diff - files

    expect 1 'Rolled back' liquidfsck --recover --rollback vol "$(url)/4"
    mount_volume
    has_file old
    test ! -e mnt/new
    write_and_sync other
    liquidctl gc mnt
    assert_eq "$(fragments | comm -12 newer - | wc -l)" $(($(wc -l <newer) / 2)) "kept fragments"
    liquidctl gc --release mnt
    assert_eq "$(fragments | comm -12 newer -)" "" "fragments after the release"
    has_file other
}

test_recovery_needs_enough_nodes() {
    make_volume 6
    mount_volume
    write_and_sync file
    unmount
    hide 0 1 2
    node_files >files
    expect 8 "$(url)/[0-2]" liquidfsck --recover new "$(url)/{0..5}"
    test ! -e new
    node_files | diff - files
    unhide
    mount_volume
    write_and_sync more
}

test_forged_and_damaged_heads_are_passed_over() {
    local dir high
    high=head-00000000000fffff-$(printf '%032x' 7)-0000000000000001
    make_volume 6
    mount_volume
    write_and_sync first
    dir=$(dirname "$(heads_of 0 | tail -n 1)")
    cp "$(heads_of 0 | head -n 1)" "$dir/$high"
    echo rubbish >"$dir/claim-00000000000fffff-$(printf '%032x' 8)"
    write_and_sync second
    grep -q "ignoring.*$(url)/0" mnt.log
    unmount
    truncate -s 10 "$(heads_of 1 | tail -n 1)"
    for node in 0 1; do
        recover "vol$node" "$(url)/$node"
        mount_at "vol$node" mnt
        has_file second
        unmount
    done
}

test_a_head_that_most_nodes_show_damaged_is_not_skipped() {
    make_volume 3
    mount_volume
    write_and_sync file
    unmount
    truncate -s 70 nodes/*/*/"$(newest_head)"
    expect 8 'newest head' liquidfsck --recover new "$(url)/0"
    recover --rollback new "$(url)/0"
}

# As after a crash in the middle of sending: the VOLUME knows the head, but only one node has it.
test_a_head_that_reached_a_minority() {
    local head
    make_volume 6
    mount_volume
    write_and_sync first
    write_and_sync second
    head=$(newest_head)
    drop_mount
    rm nodes/[1-5]/*/"$head"
    liquidctl follow reader "$(url)/3"
    mount_volume
    write_and_sync third
    unmount
    mount_at reader seen
    await has_file third seen
    has_file second seen
}

# The nodes that answer have a later mount's claim, but not the commit before it.
test_a_recovery_from_a_minority_yields_to_a_newer_commit() {
    local newer
    make_volume 6 --k 2
    mount_volume
    write_and_sync old
    write_and_sync new
    newer=$(newest_head)
    remount
    write_and_sync unpublished
    unmount
    rm nodes/*/*/"$(newest_head)" nodes/[0-2]/*/"$newer"
    hide 3 4 5
    expect 1 'Fewer than a majority' liquidfsck --recover early "$(url)/0"
    unhide
    expect 1 stale liquidctl gc early
    recover late "$(url)/0"
    mount_at late mnt
    has_file new
}

test_claims_that_reached_a_minority_do_not_make_it_stale() {
    serve_faulty
    make_volume 6
    liquidctl set vol io_timeout=29s
    for node in 0 1 2 3; do fault "nodes/$node" 507 PUT; done
    for _ in {1..34}; do expect 1 majority liquidctl sync vol; done

    mount_volume
    find nodes/5 -name 'claim-*' >claims
    for _ in 1 2 3; do expect 1 majority liquidctl sync mnt; done
    assert_le "$(find nodes/5 -name 'claim-*' | wc -l)" $(($(wc -l <claims) + 1)) claims
    for node in 0 1 2 3; do heal "nodes/$node"; done
    await liquidctl sync mnt
}

test_a_sync_does_not_build_on_a_log_that_went_with_its_nodes() {
    make_volume 9 --k 3
    hide 0 1 2 3
    liquidctl set vol io_timeout=28s
    liquidctl sync vol
    unhide
    destroy nodes/{4..7}
    liquidctl set vol io_timeout=29s
    liquidctl sync vol
    recover new "$(url)/8"
    expect 0 29 liquidctl get new io_timeout
}

test_a_sync_does_not_build_on_a_log_that_only_silent_nodes_have() {
    serve && serve other
    mkfs.liquidfs --k 3 vol "$(url)/{0..4}" "$(url other)/{5..8}" >mkfs.log
    hide 0 1 2 3
    liquidctl set vol io_timeout=28s
    liquidctl sync vol
    unhide
    stop other
    mount_volume
    await status_is '.nodes.up == 5'
    mkdir mnt/synced
    unmount
    recover new "$(url)/0"
    mount_at new mnt
    test -d mnt/synced
}

test_a_sync_fails_while_the_nodes_have_lost_the_head() {
    serve_faulty
    make_volume 3 --set settle_time=100ms
    mount_volume
    write_and_sync file
    fault nodes 507 PUT /head-
    rm nodes/*/*/"$(newest_head)"
    await sync_fails
    heal nodes
    await liquidctl sync mnt
    recover new "$(url)/0"
    mount_at new other
    has_file file other
}

sync_fails() { [[ $(liquidctl sync mnt 2>&1) == *majority* ]]; }

test_a_rollback_brings_back_the_groups_of_its_commit() {
    make_volume 60 --set size_classes=on
    mount_volume
    echo small >mnt/file
    liquidctl sync mnt
    fragments | xargs tar -cf older.tar
    liquidctl set mnt size_classes=off
    liquidctl repair mnt
    status_is '.groups | length == 1' mnt
    unmount
    rm -r vol
    fragments | xargs rm
    tar -xf older.tar
    expect 1 'Rolled back' liquidfsck --recover --rollback vol "$(url)/0"
    status_is '[.groups[] | select(.class == "small").objects.total] == [1]'
    expect 0 '' liquidfsck --deep vol
    mount_volume
    assert_eq "$(<mnt/file)" small
}

test_a_node_that_was_away_gets_the_head() {
    make_volume 6 --k 3 --set probe_interval=100ms
    mount_volume
    hide 5
    write_and_sync file
    test "$(find hidden -name "$(newest_head)")" == ""
    unhide
    await test -e "$(dirname "$(heads_of 5 | tail -n 1)")/$(newest_head)"
}

test_recovery_in_the_middle_of_a_move() {
    make_volume 3 --set repair_max_rate=1KiB/s
    mount_volume
    write_and_sync old
    write_and_sync older
    liquidctl node add mnt "$(url)/{3..8}"
    liquidctl node remove mnt "$(url)/{0..2}"
    write_and_sync new
    assert_ge "$(status .objects.moving)" 1 "objects that have yet to move"
    unmount
    for list in '{0..2}' '{8..3}' moved; do
        [[ $list != moved ]] || { liquidctl repair vol && liquidctl gc vol && list=0; }
        rm -r vol
        recover vol "$(url)/$list"
        mount_volume
        for name in old older new; do has_file "$name"; done
        unmount
    done
}

is_stale() { status_is '.commit.stale and (.commit.failure | test("stale"))' "$1"; }

test_an_old_copy_publishes_and_deletes_nothing() {
    make_volume 6
    mount_volume
    write_and_sync doomed
    random_file mnt/staged 100000 staged
    rm mnt/doomed
    sync mnt/staged
    signal STOP mnt
    cp -r vol copy 2>/dev/null || test -e copy/meta.db
    signal CONT mnt
    write_and_sync newer
    rm mnt/staged
    liquidctl gc mnt
    node_files >files

    mount_at copy old
    await is_stale old
    has_file staged old
    expect 1 stale liquidctl sync old
    expect 1 stale liquidctl gc old
    expect error 'Read-only' dd if=/dev/zero of=old/staged count=1 conv=notrunc,fsync
    liquidctl umount --force old || true
    await ended old
    expect 4 stale liquidfsck -y copy
    node_files | diff - files
    mount_at copy old
    has_file staged old
    write_and_sync newest
}

test_sync_fails_on_a_stale_volume_with_nothing_to_publish() {
    make_volume 3
    mount_volume
    write_and_sync file
    recover new "$(url)/0"
    expect 1 stale liquidctl sync mnt
    expect 1 stale liquidctl umount mnt
    liquidctl umount --force mnt
    await ended mnt
    expect 1 stale liquidctl sync vol
    mount_volume -o ro
    expect 1 stale liquidctl sync mnt
}

test_what_a_stale_volume_has_uploaded_and_fsynced_survives_a_power_cut() {
    loop_disk local 64M
    ln -s local/vol vol
    serve
    mkfs.liquidfs --set object_size=1MiB --set commit_interval=1h local/vol "$(url)/{0..5}" >mkfs.log
    mount_volume -o probe_interval=1h
    write_and_sync first
    recover new "$(url)/0"
    random_file large 1M
    dd if=large of=mnt/large bs=1M status=none
    await grep -q stale mnt.log
    sync mnt/large
    power-cut local "$(pid_of mnt)"
    drop_mount
    power_on local
    liquidctl gc new
    mount_volume
    cmp large mnt/large
}

test_of_two_equal_copies_only_the_first_to_write_goes_on() {
    make_volume 6
    cp -r vol copy
    mount_volume
    mount_at copy twin
    write_and_sync first twin
    mkdir mnt/late
    expect 1 stale liquidctl sync mnt
    write_and_sync second twin
    recover new "$(url)/0"
    mount_at new third
    has_file second third
    test ! -e third/late
}

test_a_frozen_writer_is_fenced_by_a_recovery() {
    make_volume 6
    mount_volume
    write_and_sync kept
    random_file mnt/staged 100000 staged
    rm mnt/kept
    sync mnt
    signal STOP mnt
    recover new "$(url)/2"
    mount_at new live
    write_and_sync newer live
    node_files >files
    signal CONT mnt
    expect 1 stale liquidctl sync mnt
    expect 1 stale liquidctl gc mnt
    assert_eq "$(node_files | comm -13 - files)" "" "files that the thawed daemon changed"

    # The new writer takes what the old one uploaded for orphans, so that must not be its only copy.
    liquidctl gc live
    liquidctl umount --force mnt || true
    await ended mnt
    mount_volume
    has_file staged
    write_and_sync newest live
    unmount live
    recover last "$(url)/0"
    mount_at last live
    for name in kept newer newest; do has_file "$name" live; done
}

test_a_mount_that_only_reads_writes_nothing() {
    make_volume 6 --set commit_interval=20ms
    mount_volume
    write_and_sync file
    unmount
    node_files >files
    mount_volume
    has_file file
    remount
    node_files | diff - files
    hide 0 1
    has_file file
    unmount
    unhide
    node_files | diff - files
}

run_tests "$@"
