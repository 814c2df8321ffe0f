#!/usr/bin/env bash
# Read-only volumes that follow the writer through the nodes alone.
# sanitizers: asan tsan
# under tsan: whole_commit survive_compaction
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/tree.sh
. "$(dirname "$0")/../support/tree.sh"

follow() { # the follower's VOLUME is ./reader, and it is mounted on ./seen
    liquidctl follow -o follow_interval=50ms reader "$(url)/1"
    mount_at reader seen
}

sees_all() { diff -r --no-dereference mnt seen; }

test_follows_every_kind_of_change_and_writes_nothing() {
    make_volume 6
    mount_volume
    many_files mnt/dir 10 20K
    remount # after which the writer has nothing left to delete
    node_files >files
    follow
    sees_all
    expect error 'Read-only' touch seen/new
    unmount seen
    node_files | diff - files

    mount_at reader seen
    sees_all
    test ! -e seen/new
    echo new >mnt/new
    echo more >>mnt/dir/0001
    echo over | dd of=mnt/dir/0002 conv=notrunc status=none
    truncate -s 5 mnt/dir/0003
    rm mnt/dir/0004
    mv mnt/dir/0005 mnt/dir/0006
    chmod 600 mnt/dir/0007
    liquidctl sync mnt
    await sees_all
    assert_eq "$(stat -c %a seen/dir/0007)" 600 "a changed mode"
}

test_the_mount_shows_the_newest_commit_as_soon_as_sync_returns() {
    local round
    make_volume 3
    mount_volume
    liquidctl follow -o follow_interval=1h reader "$(url)/1"
    mount_at reader seen
    for round in {1..6}; do
        rm -f mnt/{1..300}
        echo "$round" | tee mnt/{1..300} >mnt/last
        liquidctl sync mnt
        stat seen/* >/dev/null 2>&1 || ((round == 1))
        liquidctl sync seen
        assert_eq "$(stat -c %i seen/{300..1})" "$(stat -c %i mnt/{300..1})" "inodes in round $round"
        assert_eq "$(cat seen/last seen/{1..300} | uniq)" "$round"
    done
}

# Each commit removes a name and then makes the next, so half of a commit would show none. A listing
# that spans two commits may show both.
test_always_shows_a_whole_commit() {
    make_volume 3 --set commit_interval=1h
    mount_volume
    mkdir mnt/ring
    echo 0 >mnt/ring/0
    liquidctl sync mnt
    follow
    spawn watcher bash -c 'until [[ -e seen/ring/30 ]]; do ls seen/ring | wc -l; done >counts'
    for i in {1..30}; do
        rm "mnt/ring/$((i - 1))"
        echo "$i" >"mnt/ring/$i"
        liquidctl sync mnt
    done
    await ended watcher
    assert_eq "$(sort -u counts | grep -v '^[12]$' || true)" "" "empty listings"
    await sees_all
}

test_needs_only_read_access() {
    make_volume 6
    mount_volume
    many_files mnt/dir 10 20K
    unmount
    stop nodes
    serve_faulty
    fault nodes 403 PUT
    expect error '403|refuse|denied' mkfs.liquidfs other "$(url)/other{0..5}"
    follow
    assert_eq "$(cat seen/dir/* | wc -c)" 204800 'bytes read'
    expect 0 '' liquidctl sync seen
    status_is '.nodes.up == 6' seen
}

test_catches_up_after_the_nodes_have_all_changed() {
    make_volume 3
    mount_volume
    many_files mnt/early 10 20K
    liquidctl sync mnt
    follow
    unmount seen
    liquidctl node add mnt "$(url)/{3..6}"
    liquidctl node remove mnt "$(url)/{0..2}"
    rm mnt/early/000[0-6]
    for i in {1..20}; do echo "$i" >"mnt/late$i" && liquidctl sync mnt; done
    liquidctl repair mnt
    liquidctl gc mnt
    mount_at reader seen
    await sees_all
}

# The follower polls too rarely to notice: its reads must find out.
test_reads_survive_compaction_and_moves() {
    make_volume 3
    mount_volume
    many_files mnt/dir 12 100K
    liquidctl sync mnt
    liquidctl follow -o follow_interval=1h reader "$(url)/1"
    mount_at reader seen
    exec {compacted}<seen/dir/0000 {moved}<seen/dir/0001 {deleted}<seen/dir/0002
    rm mnt/dir/000[2-9]
    liquidctl gc mnt
    cmp - mnt/dir/0000 <&"$compacted"
    expect error 'Stale|No such|Input/output' cat <&"$deleted"
    exec {compacted}<&- {deleted}<&-
    liquidctl node add mnt "$(url)/{3..5}"
    liquidctl repair mnt
    liquidctl gc mnt
    cmp - mnt/dir/0001 <&"$moved"
    await sees_all
}

test_what_the_writer_has_deleted_is_not_lost() {
    make_volume 6
    mount_volume
    for name in kept first second; do put_stream "$name" 100K && liquidctl sync mnt; done
    liquidctl follow -o follow_interval=1h reader "$(url)/1"
    rm mnt/first
    liquidctl gc mnt
    expect 0 '' liquidfsck reader

    mount_at reader seen
    await test ! -e seen/first
    rm mnt/second
    liquidctl gc mnt
    expect 0 '' liquidfsck seen
    expect 1 '' grep -E 'lost' seen.log

    rm nodes/[0-2]/*/data/"$(object_of mnt/kept)"*
    expect 4 'damaged file: /kept' liquidfsck seen
}

test_promotion_fences_the_old_writer() {
    make_volume 6
    mount_volume
    echo first >mnt/file
    liquidctl sync mnt
    follow
    liquidctl follow -o follow_interval=50ms other "$(url)/4"
    expect 1 'mount' liquidctl promote reader
    unmount seen
    echo second >>mnt/file
    liquidctl sync mnt
    expect 0 'fenced' liquidctl promote reader
    mkdir mnt/lost
    expect 1 stale liquidctl sync mnt

    mount_at reader seen
    echo third >>seen/file
    liquidctl gc seen
    expect 0 '' liquidfsck --deep seen
    mount_at other last
    await grep -q third last/file
    assert_eq "$(xargs <last/file)" "first second third"
    test ! -e last/lost
}

test_a_listing_that_a_promotion_did_not_finish_is_made_later() {
    serve_faulty
    make_volume 6
    mount_volume
    for name in first second; do put_stream "$name" 100K && liquidctl sync mnt; done
    name=$(object_of mnt/second)
    unmount
    liquidctl follow reader "$(url)/1"
    mount_at reader seen
    liquidfsck seen
    unmount seen
    rm nodes/0/*/data/"$name"*
    fault nodes/0 500 LIST /data
    liquidctl promote reader
    heal nodes/0
    assert_eq "$(status .objects.degraded reader)" 1 "degraded objects"
}

test_follows_a_rollback() {
    local lost_inode
    make_volume 3
    mount_volume
    echo old >mnt/file
    liquidctl sync mnt
    echo newer >>mnt/file
    echo given-up >mnt/lost
    lost_inode=$(stat -c %i mnt/lost)
    unmount
    follow
    assert_eq "$(xargs <seen/file)" "old newer"
    truncate -s 70 nodes/*/*/"$(find nodes/0 -name 'head-*' -printf '%f\n' | sort | tail -n 1)"
    rm -r vol
    expect 1 'has commit' liquidfsck --recover --rollback vol "$(url)/0"
    mount_volume
    echo other >mnt/new
    liquidctl sync mnt
    await sees_all
    assert_eq "$(<seen/file)" old
    [[ $(stat -c %i seen/new) != "$lost_inode" ]]
}

run_tests "$@"
