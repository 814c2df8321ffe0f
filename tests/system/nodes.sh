#!/bin/bash
# The life of a node: away, slow, emptied, swapped, lost and replaced.
# sanitizers: asan tsan
# under tsan: spare_is_filled hangs change_places
# shellcheck source=../support/nodes.sh
. "$(dirname "$0")/../support/nodes.sh"

OFTEN=probe_interval=100ms

whole_on() { status_is ".objects.degraded == 0 and .objects.min_fragments == $1 and .nodes.up == $1"; }

test_a_short_absence_costs_only_what_was_written_meanwhile() {
    serve_faulty
    make_volume 6
    mount_volume -o "$OFTEN"
    put before 2000000
    fault nodes/2 500
    await logged '/2 is refusing'
    put meanwhile 100000
    status_is '.nodes.suspect == 1 and .nodes.lost == 0 and .repair.written_bytes == 0'
    heal nodes/2
    await logged '/2 is up again'
    liquidctl repair vol
    whole_on 6
    assert_le "$(status .repair.read_bytes)" 200000 'bytes read by repair'
}

test_no_node_is_lost_when_all_are_away() {
    make_volume 6
    mount_volume -o "$OFTEN,lost_after=500ms"
    put file 100000
    stop nodes
    await node_is 0 '.trouble_seconds > 1.5'
    status_is '.nodes.suspect == 6 and .nodes.lost == 0'
    serve
    await whole_on 6
    status_is '.repair.written_bytes == 0'
    assert_eq "$(grep -c ' is lost' mnt.log)" 0 'nodes that were lost'
}

test_silence_outlasts_a_restart_but_time_unmounted_does_not_count() {
    make_volume 6
    mount_volume -o "$OFTEN"
    mv nodes/4 away
    await node_is 4 '.trouble_seconds > 1.5'
    unmount
    liquidctl set vol lost_after=1s
    node_is 4 '.state == "lost"'
    liquidctl set vol lost_after=1h
    mount_volume -o "$OFTEN"
    mv away nodes/4
    await node_is 4 '.state == "up"'
    mv nodes/4 away
    node_is 4 '.state == "suspect"'
    unmount
    need_program faketime
    # The sanitizers cannot be combined with a preloaded library.
    expect 1 'nodes is missing' env DONT_FAKE_MONOTONIC=1 faketime -f +2d "$ROOT/build/bin/liquidctl" repair vol
    mount_volume -o "$OFTEN"
    node_is 4 '.state == "suspect" and .trouble_seconds < 3600'
}

test_a_spare_takes_over_and_the_lost_node_can_still_be_read() {
    make_volume 3
    liquidctl node add --spare vol "$(url)/spare"
    mount_volume -o "$OFTEN,lost_after=300ms,$NO_REPAIR"
    put file 3000000
    node_is spare '.role == "spare"'
    mv nodes/0 away
    await logged 'spare .*/spare takes the place of .*/0'
    node_is spare '.role == "member"'
    node_is 0 '.role == "retired" and .state == "lost"'
    unmount
    rm -f nodes/spare/*/data/*
    destroy nodes/1
    mv away nodes/0
    mount_volume -o "$NO_REPAIR"
    diff -r copy mnt
}

test_a_spare_is_filled_and_the_lost_node_forgotten() {
    make_volume 6
    mount_volume -o "$OFTEN,lost_after=300ms"
    liquidctl node add --spare vol "$(url)/spare"
    put file 1000000
    destroy nodes/3
    await node_is spare '.role == "member"'
    await whole_on 6
    await lists_nodes 6
    [[ ! -e nodes/3 ]]
    mv nodes/{0,1} . # at once, since the new roster is on its way to them
    all_reads_back
}

avoids_a_node_that() { # FAULT
    local returns
    serve_faulty
    make_volume 6
    mount_volume
    put old 2000000
    remount -o "$OFTEN"
    fault nodes/1 "$1"
    cmp copy/old mnt/old
    put new 2000000
    await node_is 1 '.state == "suspect"'
    # Probes come and go, and it stays out: any further stall would be logged as a return.
    await node_is 1 '.trouble_seconds > 3'
    returns=$(grep -c 'up again' mnt.log || true)
    put newer 2000000
    assert_eq "$(grep -c 'up again' mnt.log)" "$returns" 'returns'
    status_is '.nodes.up == 5'
    heal nodes/1
    await whole_on 6
    all_reads_back
}

test_a_node_that_trickles_is_avoided_until_it_proves_itself() { avoids_a_node_that trickle; }
test_a_node_that_hangs_is_avoided_until_it_proves_itself() { avoids_a_node_that hang; }

# The claim meets it first. Had an upload waited for it too, that would have called it slow.
test_a_write_waits_only_once_for_a_frozen_server() {
    serve && serve frozen
    mkfs.liquidfs vol "$(url frozen)/0" "$(url)/{1..5}" >mkfs.log
    signal STOP frozen
    mount_volume
    put file 100000
    logged '/0 is silent'
    assert_eq "$(grep -c '/0 is slow' mnt.log)" 0 'uploads that waited'
}

test_a_node_that_takes_no_writes_is_still_read_and_is_filled_later() {
    serve_faulty
    make_volume 3
    mount_volume -o "$OFTEN"
    put old 500000
    fault nodes/0 507 PUT
    put new 500000
    node_is 0 '.state == "up" and .full'
    unmount
    mv nodes/1 away
    mount_volume -o "$OFTEN"
    cmp copy/old mnt/old
    mv away nodes/1
    heal nodes/0
    await whole_on 3
    await has_no_trial_file
}

has_no_trial_file() { [[ -z $(find nodes -name trial) ]]; }

test_an_emptied_node_is_counted_and_filled_only_when_asked() {
    make_volume 6
    mount_volume -o "$OFTEN"
    put file 1000000
    destroy nodes/2/*
    await logged '/2 is blank'
    status_is '.nodes.up == 5 and .objects.min_fragments == 5 and .objects.degraded == .objects.total'
    put another 1000
    expect 1 '1 of 6 nodes is missing' liquidctl repair vol
    assert_eq "$(ls -A nodes/2)" ''
    expect 0 Replaced liquidctl node replace vol "$(url)/2"
    await whole_on 6
    lists_nodes 6
    destroy nodes/{0,1}
    all_reads_back
}

notices_without_a_read() { # COMMAND...: that damages node 2
    make_volume 6
    mount_volume -o "$OFTEN,$NO_REPAIR"
    put first 1000000
    copy_live nodes/2 last-week
    put second 1000000
    put third 1000000
    "$@"
    await logged '/2 has lost [0-9]+ fragments'
    status_is '.nodes.up == 6 and .objects.min_fragments == 5'
    liquidctl repair vol
    whole_on 6
    await hold_as_many 2 3
}

hold_as_many() { (($(fragments_on "$1") == $(fragments_on "$2"))); } # NODE NODE

put_back_last_week() { mv --backup=simple -T last-week nodes/2; }
empty_the_fragments() { rm -f nodes/2/*/data/*; }
remove_their_directory() { destroy nodes/2/*/data; }

test_last_weeks_copy_is_noticed() { notices_without_a_read put_back_last_week; }
test_lost_fragments_are_noticed() { notices_without_a_read empty_the_fragments; }
test_a_lost_directory_of_fragments_is_noticed() { notices_without_a_read remove_their_directory; }

test_last_weeks_copy_is_noticed_while_unmounted() {
    make_volume 6
    copy_live nodes/2 last-week
    mount_volume
    put file 100000
    unmount
    put_back_last_week
    status_is '.nodes.up == 6 and .objects.min_fragments == 5'
}

test_disks_that_change_places_are_followed_and_nothing_is_rebuilt() {
    make_volume 6
    mount_volume
    put file 2000000
    remount
    await whole_on 6
    mv nodes/0 hand && mv nodes/1 nodes/0 && mv nodes/2 nodes/1 && mv hand nodes/2
    cmp copy/file mnt/file
    await logged 'has moved'
    await whole_on 6
    node_is 2 '.number == 1'
    put another 100000
    status_is '.repair.written_bytes == 0 and .objects.degraded == 0'
    unmount
    mv nodes/3 hand && mv nodes/4 nodes/3 && mv hand nodes/4
    whole_on 6
    rm -rf vol
    expect 1 '' liquidfsck --recover vol "$(url)/5"
    whole_on 6
}

test_a_clone_counts_once_and_a_foreign_node_not_at_all() {
    local before
    make_volume 6
    mkfs.liquidfs other "$(url)/other/{0..2}" >/dev/null
    mount_volume
    put file 100000
    destroy nodes/{1,4}
    copy_live nodes/0 nodes/1
    mv nodes/other/0 nodes/4
    before=$(find nodes/{1,4} -type f -exec md5sum {} + | sort)
    status_is '.nodes.up == 4 and .objects.min_fragments == 4'
    node_is 0 '.state == "up" and .number == 1'
    node_is 1 '.trouble == "foreign"'
    node_is 4 '.trouble == "foreign" and (.reason | test("volume"))'
    expect 0 'No node is blank' liquidctl node replace --blank vol
    expect error 'another volume' liquidctl node replace vol "$(url)/4"
    assert_eq "$(find nodes/{1,4} -type f -exec md5sum {} + | sort)" "$before" 'their files'
}

test_all_blank_nodes_are_replaced_by_one_command() {
    make_volume 12
    mount_volume
    put file 1000000
    unmount
    destroy nodes/{1,5,7}/* nodes/9
    expect 0 'Replaced 4 blank nodes' liquidctl node replace --blank vol
    liquidctl repair vol
    whole_on 12
    destroy nodes/{0,2,3,4}
    mount_volume
    diff -r copy mnt
}

test_a_node_is_replaced_by_a_new_address_or_a_spare() {
    make_volume 4
    liquidctl node add --spare vol "$(url)/spare"
    mount_volume
    put file 1000000
    expect 0 'Keep the old node' liquidctl node replace vol 1 "$(url)/new"
    liquidctl repair vol
    await node_is 0 '.can_unplug'
    destroy nodes/{0,1}
    liquidctl node replace vol "$(url)/1" "$(url)/spare"
    liquidctl repair vol
    whole_on 4
    destroy nodes/{2,3}
    all_reads_back
}

test_more_nodes_than_r_are_replaced_while_the_old_ones_can_be_read() {
    local i
    make_volume 3
    mount_volume
    put file 1000000
    unmount
    for i in 0 1 2; do liquidctl node replace vol "$(url)/$i" "$(url)/new-$i"; done
    liquidctl node replace vol "$(url)/new-0" "$(url)/newer"
    status_is '.health != "data-lost"'
    liquidctl repair vol
    whole_on 3
    destroy nodes/{0..2}
    mount_volume
    diff -r copy mnt
}

test_a_nodes_own_disk_is_taken_back_at_a_new_address_or_with_a_damaged_label() {
    make_volume 3
    mount_volume
    put file 100000
    mv nodes/0 nodes/elsewhere
    expect 0 'Nothing needs to be rebuilt' liquidctl node replace vol "$(url)/0" "$(url)/elsewhere"
    echo rot >nodes/1/label
    node_is 1 '.trouble == "foreign"'
    expect 0 'has a new label' liquidctl node replace vol "$(url)/1"
    await whole_on 3
    status_is '.repair.written_bytes == 0'
}

test_a_copy_of_a_node_counts_only_for_what_it_has() {
    local fragment
    make_volume 3
    mount_volume -o "$NO_REPAIR,probe_interval=1h"
    put first 100000
    put second 3000000
    copy_live nodes/0 nodes/copy
    fragment=$(find nodes/copy -size +1M)
    rm "$fragment"
    liquidctl node replace vol "$(url)/0" "$(url)/copy"
    await logged 'copy has lost 1 fragment'
}

test_a_node_is_named_to_replace_as_it_was_to_mkfs() {
    mkfs.liquidfs vol 'old disk' disk{1,2} domain=shelf >mkfs.log
    destroy 'old disk' disk1
    liquidctl node replace vol 'old disk' 'old disk'
    liquidctl node replace vol disk1
    assert_eq "$(liquidctl node list --json vol | jq -c '[.nodes[] | [.number, .domain]]')" \
        '[[3,"shelf"],[4,"shelf"],[5,"shelf"]]'
    expect 1 'a single OLD' liquidctl node replace vol 'disk{1..2}'
    expect 2 'given twice' liquidctl node remove --nodes a --nodes b vol
}

test_a_node_inside_the_volume_is_refused() {
    make_volume 3
    mount_volume
    ln -s vol link
    expect 1 'inside VOLUME' liquidctl node add --spare vol ./link/node
    expect 1 'inside VOLUME or its mount' liquidctl node replace vol 1 ./mnt/node
    lists_nodes 3
}

test_a_bad_replacement_is_refused_and_changes_nothing() {
    local before
    make_volume 3
    mkfs.liquidfs other "$(url)/other/{0..2}" >/dev/null
    before=$(find nodes | sort)
    expect 1 'is healthy' liquidctl node replace vol "$(url)/0"
    expect 1 'already node 2' liquidctl node replace vol "$(url)/0" "$(url)/1"
    expect 1 'already holds data' liquidctl node replace vol "$(url)/0" "$WORK/nodes/1"
    expect 1 'another volume' liquidctl node replace vol "$(url)/0" "$(url)/other/1"
    expect 1 'cannot reach' liquidctl node replace vol 1 "http://127.0.0.1:$(free_port)/x"
    expect 1 'not a node of this volume' liquidctl node replace vol "$(url)/7"
    expect 1 'not a node of this volume' liquidctl node replace vol 99
    assert_eq "$(find nodes | sort)" "$before" 'the files'
    whole_on 3
}

test_the_margin_is_true_for_files_written_while_nodes_are_down() {
    make_volume 40
    mount_volume -o "$NO_REPAIR"
    mkdir away
    mv nodes/{0..3} away
    put file 1000000
    mv away/* nodes
    await status_is '.nodes.up == 40'
    assert_eq "$(liquidctl info --json mnt/file | jq .margin.nodes)" $((36 - 26 - 2)) margin
    unmount
    destroy nodes/{4..11}
    mount_volume
    diff -r copy mnt
}

test_one_node_of_three_may_be_down_but_not_two() {
    make_volume 3
    mount_volume -o "$NO_REPAIR"
    mv nodes/0 away
    put file 100000
    assert_eq "$(liquidctl info --json mnt/file | jq .margin.nodes)" 0 margin
    mv nodes/1 further
    echo more | tee copy/more >mnt/more
    expect error "/0 \(blank\), .*/1 \(blank\)" liquidctl sync mnt
    mv away nodes/0 && mv further nodes/1
    liquidctl sync mnt
    all_reads_back
}

test_looking_and_following_write_nothing_to_the_nodes() {
    local before
    make_volume 3 --set lost_after=0
    liquidctl node add --spare vol "$(url)/spare"
    liquidctl follow follower "$(url)/1"
    destroy nodes/0/*/data nodes/2
    before=$(find nodes -printf '%p %T@\n' | sort)
    mount_at follower mnt -o "$OFTEN"
    await logged '/2 is lost'
    status_is '.nodes.spare == 1' follower
    expect error 'read-only|follow' liquidctl node replace follower "$(url)/2"
    expect 4 '/2' liquidfsck -n vol
    status_is '.nodes.spare == 1'
    assert_eq "$(find nodes -printf '%p %T@\n' | sort)" "$before" 'the files'
}

test_space_follows_the_smallest_node_between_probes_and_with_nodes_down() {
    local free
    mkfs.liquidfs vol a size=64MiB b size=32MiB c size=1GiB >/dev/null
    mount_volume -o probe_interval=1h
    free=$(status .space.free_bytes)
    put file 4000000
    assert_ge $((free - $(status .space.free_bytes))) 4000000 'space taken'
    assert_le $((free - $(status .space.free_bytes))) 9000000 'space taken'
    destroy a b c
    status_is '.nodes.up == 0 and .space.total_bytes > 0 and .space.total_bytes <= 67108864'
}

run_tests "$@"
