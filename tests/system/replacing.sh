#!/usr/bin/env bash
# Moves, compaction and checkpoints replace stored data only with a copy that has settled, and that
# survives as many losses.
# shellcheck source=../support/nodes.sh
. "$(dirname "$0")/../support/nodes.sh"

fragments_of() { find_live "${2:-nodes}" -name "$1.*" | wc -l; } # OBJECT [DIR]
all_fragments() { find_live nodes -path '*/data/*' -type f | sort; }

# One object that holds ./mnt/kept and is otherwise dead.
make_sparse_object() {
    mkdir -p copy
    random_file copy/kept 300K
    random_file dropped 2M
    cp copy/kept dropped mnt/
    liquidctl sync mnt
    OBJECT=$(object_of mnt/kept)
    assert_eq "$(object_of mnt/dropped)" "$OBJECT" "the object of both files"
}

is_unchanged() { assert_eq "$(object_of mnt/kept)" "$OBJECT" "the file's object"; }
is_replaced() { [[ $(object_of mnt/kept) != "$OBJECT" ]]; }

go_away() { # NODE
    mv "nodes/$1" "away-$1"
    await node_is "$1" '.state != "up"'
}

come_back() { # NODE
    mv "away-$1" "nodes/$1"
    await node_is "$1" '.state == "up"'
}

test_gc_compacts_nothing_while_a_node_is_away() {
    make_volume 12
    mount_volume -o probe_interval=100ms
    make_sparse_object
    go_away 3
    rm mnt/dropped
    expect 0 'Compacted 0 .*less safe' liquidctl gc mnt
    is_unchanged
    assert_eq "$(fragments_of "$OBJECT")" 11
    come_back 3
    liquidctl repair mnt
    expect 0 'Compacted 1 ' liquidctl gc mnt
    assert_eq "$(fragments_of "$(object_of mnt/kept)")" 12
    all_reads_back
}

test_gc_compacts_what_was_written_while_the_node_was_away() {
    make_volume 12
    mount_volume -o probe_interval=100ms
    go_away 3
    make_sparse_object
    rm mnt/dropped
    expect 0 'Compacted 1 ' liquidctl gc mnt
    all_reads_back
}

test_a_write_to_a_full_cluster_thins_nothing() {
    serve
    printf '%s\n' "$(url)/{0..11} size=2MiB" >list
    mkfs.liquidfs --nodes list vol >mkfs.log
    mount_volume -o probe_interval=100ms
    mkdir copy
    random_file copy/kept 300K
    cp copy/kept mnt/
    head -c 500K /dev/zero >mnt/dropped
    liquidctl sync mnt
    OBJECT=$(object_of mnt/kept)
    go_away 3
    rm mnt/dropped
    expect error 'No space left' cp /dev/urandom mnt/filler
    is_unchanged
}

test_a_move_waits_for_a_node_that_is_away() {
    make_volume 12
    mount_volume
    make_sparse_object
    unmount
    liquidctl node remove vol "$(url)/11"
    mv nodes/3 away-3
    expect error 'less safe' liquidctl repair vol
    assert_eq "$(fragments_of "$OBJECT")" 11
    mv away-3 nodes/3
    liquidctl repair vol
    mount_volume
    assert_eq "$(fragments_of "$(object_of mnt/kept)")" 11
    is_replaced
}

test_a_checkpoint_waits_for_a_node_that_is_away() {
    make_volume 12
    mount_volume -o probe_interval=100ms
    mkdir mnt/first
    liquidctl sync mnt
    go_away 3
    all_fragments >whole
    mkdir mnt/second
    liquidctl gc mnt
    assert_eq "$(all_fragments | comm -13 - whole)" "" "what is gone of the log"
    come_back 3
    liquidctl repair mnt
    liquidctl gc mnt
    assert_eq "$(all_fragments | wc -l)" 12 "fragments, of one checkpoint"
}

test_a_checkpoint_that_a_node_fails_to_take_replaces_nothing() {
    serve_faulty
    make_volume 12
    mount_volume -o probe_interval=1h
    mkdir mnt/first
    liquidctl sync mnt
    liquidctl gc mnt
    mkdir mnt/second
    liquidctl sync mnt
    all_fragments >whole
    fault nodes/3 500 PUT /data
    liquidctl gc mnt
    assert_eq "$(all_fragments | comm -13 - whole)" "" "what is gone of the log"
}

# Old data on nodes that do not sync. Afterwards nothing settles until the test says so.
settled_on_nginx() { # NODES
    serve_nginx nodes
    mkfs.liquidfs --set settle_time=50ms vol "$(url)/{0..$(($1 - 1))}" >mkfs.log
    mount_volume
    make_sparse_object
    await nothing_is_staged
    liquidctl gc mnt
    liquidctl set mnt settle_time=1h
    all_fragments >settled
}

new_large_fragments() { comm -13 settled <(find_live nodes -size +40k -type f | sort); }
has_copy_on() { (($(new_large_fragments | wc -l) >= $1)); } # NODES

# As a power cut would, which they have not been synced for.
lose_the_copy() { new_large_fragments | xargs truncate -s 0; }

test_a_move_outlives_a_power_cut_on_nodes_that_do_not_sync() {
    settled_on_nginx 7
    liquidctl node remove mnt "$(url)/6"
    await has_copy_on 6
    lose_the_copy
    liquidctl sync mnt
    is_unchanged
    liquidctl set mnt settle_time=50ms
    await logged 'show the new copy again'
    await is_replaced
    cp dropped copy/
    all_reads_back
}

test_a_compaction_outlives_a_power_cut_on_nodes_that_do_not_sync() {
    settled_on_nginx 6
    rm mnt/dropped
    spawn gc liquidctl gc mnt
    await has_copy_on 6
    lose_the_copy
    is_unchanged
    nothing_is_staged
    liquidctl set mnt settle_time=50ms
    await ended gc
    grep 'the old one stays in use' gc.log
    is_unchanged
    expect 0 'Compacted 1 ' liquidctl gc mnt
    all_reads_back
}

test_the_nodes_alone_have_the_data_while_a_copy_settles() {
    settled_on_nginx 6
    rm mnt/dropped
    spawn gc liquidctl gc mnt
    await has_copy_on 6
    liquidctl sync mnt
    drop_mount
    lose_the_copy
    rm -r vol
    expect 1 commit liquidfsck --recover vol "$(url)/0"
    mount_volume
    diff -r copy mnt
}

test_files_may_change_while_a_copy_settles() {
    settled_on_nginx 6
    rm mnt/dropped
    spawn gc liquidctl gc mnt
    await has_copy_on 6
    for dir in copy mnt; do
        cp "$dir/kept" "$dir/clone"
        echo changed | dd of="$dir/kept" bs=1 seek=100000 conv=notrunc status=none
    done
    liquidctl set mnt settle_time=50ms
    await ended gc
    grep 'Compacted [1-9]' gc.log
    assert_eq "$(fragments_of "$OBJECT")" 0
    all_reads_back
}

test_a_killed_move_leaves_no_copy_behind() {
    settled_on_nginx 7
    liquidctl node remove mnt "$(url)/6"
    await has_copy_on 6
    drop_mount
    liquidctl set vol settle_time=50ms
    liquidctl repair vol
    liquidctl repair vol
    liquidctl gc vol
    assert_eq "$(new_large_fragments | wc -l)" 6 "large fragments"
    mount_volume
    cmp copy/kept mnt/kept
}

test_an_object_larger_than_the_staging_area_is_compacted_in_parts() {
    make_volume 3
    mount_volume
    mkdir copy
    random_file copy/kept 3M
    cp copy/kept mnt/
    head -c 3M /dev/urandom >mnt/dropped
    liquidctl sync mnt
    rm mnt/dropped
    liquidctl set mnt staging_size=2MiB
    expect 0 'Compacted 1 ' liquidctl gc mnt
    assert_le "$(raw_bytes)" $((5 << 20))
    all_reads_back
}

run_tests "$@"
