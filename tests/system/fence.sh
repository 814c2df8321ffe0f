#!/usr/bin/env bash
# One writer goes on, a stale one changes nothing, and a sync that succeeds can be recovered.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/tree.sh
. "$(dirname "$0")/../support/tree.sh"

QUIET=probe_interval=1h,commit_interval=1h # so that only the test makes a mount ask the nodes

recover() { expect 1 'has commit' liquidfsck --recover "$@"; }
put() { random_file "${2:-mnt}/$1" 100000 "$1" && liquidctl sync "${2:-mnt}"; } # NAME [MOUNTPOINT]
has() { random_file expected 100000 "$1" && cmp expected "${2:-mnt}/$1"; }      # NAME [MOUNTPOINT]
back_up() { copy_live nodes backup; }
is_read_only() { grep -q " $WORK/mnt fuse.liquidfs ro," /proc/mounts; }
force_unmount() { liquidctl umount --force "${1:-mnt}" && await ended "${1:-mnt}"; }
newest_head() { find nodes -name 'head-*' -printf '%f\n' | sort | tail -n 1; }

restore() { # NODE...
    local node
    for node; do destroy "nodes/$node" && cp -a "backup/$node" nodes/; done
}

recovery_has() { # NAME...
    local name
    recover recovered "$(url)/0"
    mount_at recovered found
    for name; do has "$name" found; done
}

# The backup has "old" and "dropped". The state directory goes on to "old" and "new".
outlive_a_backup() { # [MKFS-OPTION]...
    make_volume 6 "$@"
    mount_volume -o "$QUIET"
    put old
    put dropped
    back_up
    rm mnt/dropped
    put new
}

test_a_stale_volume_tells_whoever_mounts_it_and_is_read_only() {
    need_fuse
    make_volume 6
    mount_volume
    put file
    unmount
    recover new "$(url)/0"
    expect 0 'stale.*read-only' liquidfs vol mnt
    is_read_only
    expect 1 Read-only truncate -s 0 mnt/file
    has file
    expect 1 'stale.*--force' liquidctl umount mnt
    liquidctl umount --force mnt

    stop nodes
    expect 0 stale liquidfs vol mnt
    is_read_only
    liquidctl umount --force mnt
}

test_a_mount_does_not_wait_for_frozen_nodes() {
    make_volume 6 --set io_timeout=1h
    signal STOP nodes
    AWAIT_LIMIT_S=30 mount_volume
    grep -q 'cannot tell' mnt.log
    mkdir mnt/dir
    signal CONT nodes
    await liquidctl sync mnt
}

test_of_two_copies_that_sync_at_once_one_goes_on() {
    local first winners=()
    make_volume 6
    cp -r vol copy
    mount_volume
    mount_at copy twin
    random_file mnt/mnt 100000 mnt
    random_file twin/twin 100000 twin
    signal STOP nodes
    spawn first liquidctl sync mnt
    spawn second liquidctl sync twin
    signal CONT nodes
    await ended first
    await ended second
    for first in mnt twin; do
        if liquidctl sync "$first"; then winners+=("$first"); fi
    done
    assert_eq "${#winners[@]}" 1 writers
    recovery_has "${winners[0]}"
}

test_a_copy_that_only_claimed_stops_nobody() {
    serve_faulty
    make_volume 6
    mount_volume -o "$QUIET"
    put first
    copy_live vol copy
    liquidctl set copy io_timeout=29s
    fault nodes 507 PUT /head-
    expect 1 majority liquidctl sync copy
    heal nodes
    put second
    expect 1 stale liquidctl sync copy
    recovery_has first second
}

test_a_takeover_that_published_nothing_can_be_undone() {
    serve_faulty
    make_volume 6
    mount_volume -o "$QUIET"
    random_file mnt/unsynced 100000 unsynced
    sync mnt/unsynced
    drop_mount
    fault nodes 507 PUT /head-
    expect 1 'cannot publish yet' liquidfsck --recover cut-short "$(url)/0"
    heal nodes
    expect 1 'stale.*republish' liquidctl sync vol
    liquidctl republish --force vol
    expect 1 'stale for good' liquidctl republish --force cut-short
    recovery_has unsynced
    expect 1 'stale for good' liquidctl republish --force vol
}

test_a_writer_put_back_to_a_snapshot_replaces_no_head() {
    local head
    make_volume 6
    mount_volume -o "$QUIET"
    put first
    copy_live vol copy
    next-head copy
    head=$(newest_head)
    cat nodes/*/*/"$head" >before
    mkdir mnt/other
    expect 1 stale liquidctl sync mnt
    cat nodes/*/*/"$head" | cmp - before
}

test_commit_numbers_are_not_used_twice() {
    serve_faulty
    make_volume 6
    mount_volume -o "$QUIET"
    put old
    fragments >older
    put new
    unmount
    liquidctl set vol io_timeout=29s
    for node in 1 2 3 4 5; do fault "nodes/$node" 507 PUT /head-; done
    expect 1 majority liquidctl sync vol
    for node in 1 2 3 4 5; do heal "nodes/$node"; done
    liquidctl sync vol
    fragments | comm -13 older - | xargs rm
    expect 1 'Rolled back' liquidfsck --recover --rollback back "$(url)/0"
    assert_eq "$(find nodes/0 -name 'head-*' | sed 's/.*-//' | sort | uniq -d)" "" "repeated numbers"
}

test_a_mount_on_restored_nodes_changes_nothing_and_their_tree_can_be_taken() {
    outlive_a_backup --set commit_interval=50ms
    liquidctl gc mnt
    unmount
    restore {0..5}
    node_files >files
    mount_volume
    expect 0 'back in time.*liquidfsck --recover.*liquidctl republish' cat mnt.log
    is_read_only
    status_is '.health == "at-risk" and .commit.went_back and (.action | test("republish"))'
    for command in sync gc repair; do expect 1 'back in time' liquidctl "$command" mnt; done
    expect 1 'back in time' liquidctl umount mnt
    expect 1 'unmount it' liquidctl republish --force mnt
    force_unmount
    expect 4 'back in time' liquidfsck -y vol
    expect 1 'nodes lack.*nothing was changed' liquidctl republish vol
    node_files | diff - files
    recovery_has old dropped
    expect 1 'stale for good' liquidctl republish --force vol
}

test_republish_keeps_the_newer_tree_and_spares_the_restored_one() {
    outlive_a_backup
    unmount
    restore {0..5}
    fragments >restored
    expect 0 '1 file.*/new.*have this tree now' liquidctl republish --force vol
    expect 0 'not stale' liquidctl republish --force vol
    mount_volume
    has old
    test ! -e mnt/dropped
    expect 1 Input/output cat mnt/new
    put newer
    fragments | comm -13 - restored | diff /dev/null -
    recovery_has old newer
}

test_a_republish_that_is_cut_short_can_be_run_again() {
    local file
    serve_faulty
    outlive_a_backup
    unmount
    restore {0..5}
    for file in /claim- /data/ /head-; do
        fault nodes 507 PUT "$file"
        expect 1 nodes liquidctl republish --force vol
    done
    heal nodes
    await liquidctl republish --force vol
    recovery_has old
    test -e found/new
}

test_nodes_that_go_back_under_a_mount_stop_it_until_the_right_ones_return() {
    outlive_a_backup
    mkdir mnt/unsynced
    stop nodes
    mv nodes right
    mv backup nodes
    serve
    find nodes -name 'head-*' | sort >heads
    expect 1 'back in time' liquidctl sync mnt
    find nodes -name 'head-*' | sort | diff - heads
    expect 1 Read-only truncate -s 0 mnt/old

    stop nodes
    destroy nodes
    mv right nodes
    serve
    await liquidctl sync mnt
    await status_is '.health == "ok" and .objects.degraded == 0'
    recovery_has old new
    test -d found/unsynced
}

test_a_minority_that_went_back_is_healed() {
    make_volume 6
    mount_volume -o "$QUIET"
    put old
    back_up
    mkdir mnt/dir
    liquidctl sync mnt
    restore 0 1 2
    put new
    status_is '.commit.stale == false'
    recovery_has old new
    test -d found/dir
}

test_nodes_that_do_not_sync_may_lose_their_last_commits() {
    serve_nginx
    make_volume 6 --set settle_time=1h
    mount_volume
    put old
    back_up
    mkdir mnt/dir
    unmount
    restore {0..5}
    status_is '.health != "ok" and .commit.lost and .commit.stale == false'
    mount_volume
    await status_is '.health == "ok"'
    recovery_has old
    test -d found/dir
}

test_nodes_that_do_not_sync_may_not_lose_a_settled_commit() {
    serve_nginx
    outlive_a_backup --set settle_time=50ms
    liquidctl gc mnt
    unmount
    restore {0..5}
    expect 1 'back in time' liquidctl sync vol
}

test_a_sync_replaces_a_log_that_the_nodes_lost_unnoticed() {
    make_volume 6
    mount_volume -o "$QUIET"
    put file
    for finish in 'liquidctl sync mnt' unmount; do
        fragments >older
        mktemp -d mnt/dir.XXX
        liquidctl sync mnt
        fragments | comm -13 older - | xargs rm
        $finish
        liquidctl follow "after-${finish:0:3}" "$(url)/0"
    done
    recovery_has file
}

test_health_and_sync_fail_while_the_log_cannot_be_replaced() {
    serve_faulty
    make_volume 6
    fragments | xargs rm
    status_is '.health != "ok"'
    fault nodes 507 PUT
    expect 1 'nodes' liquidctl sync vol
    heal nodes
    await liquidctl sync vol
    status_is '.health == "ok"'
    recover new "$(url)/0"
}

test_a_sync_uploads_again_what_the_nodes_lost_before_its_commit() {
    make_volume 6 --set object_size=1MiB
    mount_volume -o "$QUIET"
    fragments >older
    random_file large 1M
    cp large mnt/
    await status_is '.staged_bytes == 0 and .objects.total > 1'
    fragments | comm -13 older - | xargs rm
    liquidctl sync mnt
    recovery_has
    cmp large found/large
}

test_a_sync_fails_while_the_nodes_show_the_log_but_do_not_serve_it() {
    serve_faulty
    make_volume 3
    fault nodes archived GET /data/
    expect 1 'do not give commit' liquidctl sync vol
    heal nodes
    await liquidctl sync vol
    recover new "$(url)/0"
}

test_a_sync_fails_if_the_nodes_drop_its_head() {
    serve_faulty
    make_volume 3
    liquidctl set vol io_timeout=29s
    fault nodes forget PUT /head-
    expect 1 'lost a file that it acknowledged' liquidctl sync vol
}

run_tests "$@"
