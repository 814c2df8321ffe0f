#!/bin/bash
# Growing and shrinking, and the narrow groups of small files.
# sanitizers: asan tsan
# under tsan: emptied_in_the_background
# shellcheck source=../support/nodes.sh
. "$(dirname "$0")/../support/nodes.sh"

settled_on() { # N K
    status_is ".code.n == $1 and .code.k == $2 and (.groups | length) == 1 and .objects.degraded == 0"
}

test_one_node_at_a_time_keeps_the_overhead_and_causes_one_move() {
    make_volume 6
    mount_volume
    put file 3000000
    unmount
    expect 0 'now Reed-Solomon \(7, 4\).* objects \(2\.86 MiB\) will move' liquidctl node add vol "$(url)/6"
    liquidctl node add vol "$(url)/7"
    expect 0 '\(9, 6\)' liquidctl node add vol "$(url)/8"
    status_is '[.groups[] | select(.bytes > 100000 or .current)] | length == 2'
    expect 0 'moved [0-9]+: read 2\.[89]' liquidctl repair vol
    settled_on 9 6
    assert_eq "$(fragments_on 0)" "$(fragments_on 8)" fragments
    destroy nodes/{0..2}
    mount_volume
    diff -r copy mnt
}

test_a_change_that_is_taken_back_moves_nothing() {
    local before
    make_volume 6
    mount_volume
    put file 1000000
    unmount
    before=$(find nodes -path '*/data/*' -size +100k | sort)
    liquidctl node remove vol "$(url)/5"
    node_is 5 '.role == "leaving" and (.can_unplug | not)'
    liquidctl node add vol "$(url)/5"
    liquidctl repair vol
    settled_on 6 4
    assert_eq "$(find nodes -path '*/data/*' -size +100k | sort)" "$before" fragments
}

test_a_removed_node_is_emptied_in_the_background_and_can_then_be_unplugged() {
    local node
    make_volume 9
    mount_volume -o commit_interval=200ms
    put file 1000000
    expect 0 '\(6, 4\).*Keep the nodes' liquidctl node remove vol "$(url)/{0..2}"
    for node in 0 1 2; do
        await node_is "$node" '.can_unplug'
        assert_eq "$(fragments_on "$node")" 0 fragments
    done
    settled_on 6 4
    destroy nodes/{0..2}
    await lists_nodes 6
    status_is '.health == "ok"'
    liquidctl sync mnt
    destroy nodes/{3,4}
    all_reads_back
}

test_dead_nodes_and_spares_can_be_removed() {
    make_volume 6
    liquidctl node add --spare vol "$(url)/spare"
    mount_volume
    put file 1000000
    expect 0 'It can be unplugged' liquidctl node remove vol "$(url)/spare"
    destroy nodes/{0,1}
    liquidctl node remove --k 2 vol "$(url)/{0..1}"
    liquidctl repair vol
    settled_on 4 2
    await lists_nodes 4
    all_reads_back
}

test_crossing_to_raptorq_and_back() {
    make_volume 30
    mount_volume
    put file 1000000
    expect 0 'now RaptorQ \(36, 24\)' liquidctl node add vol "$(url)/{30..35}"
    put wide 1000000
    liquidctl repair vol
    settled_on 36 24
    all_reads_back
    expect 0 'now Reed-Solomon \(12, 8\)' liquidctl node remove vol "$(url)/{0..23}"
    liquidctl repair vol
    settled_on 12 8
    unmount
    destroy nodes/{0..27}
    mount_volume
    diff -r copy mnt
}

test_a_node_more_is_never_less_safe() {
    make_volume 32
    mount_volume
    put file 1000000
    expect 0 'RaptorQ \(33, 20\).*any 11 nodes.*and 11' liquidctl node add vol "$(url)/32"
    liquidctl repair vol
    status_is '.code.n == 33 and .margin.nodes == 11'
}

test_an_object_waits_while_its_new_nodes_are_missing() {
    make_volume 6
    mount_volume
    put file 1000000
    unmount
    liquidctl node add vol "$(url)/{6..8}"
    mkdir away && mv nodes/{7,8} away
    expect 1 'less safe' liquidctl repair vol
    status_is '.objects.moving > 0'
    mv away/* nodes
    liquidctl repair vol
    settled_on 9 6
}

test_the_most_endangered_object_moves_first_and_is_read_once() {
    local name
    make_volume 9
    mount_volume -o "$NO_REPAIR"
    for name in first weak last; do put "$name" 1000000; done
    rm nodes/0/*/data/"$(object_of mnt/weak)"*
    liquidfsck mnt || (($? == 4))
    status_is '.objects.degraded == 1'
    liquidctl node add vol "$(url)/{9..11}"
    move_at 4MiB/s
    await status_is '.objects.moving == 0'
    expect 0 "^[0-9.]+ $(object_of mnt/weak)" \
        sort -n <(find nodes/9 -path '*/data/*' -size +100k -printf '%T@ %f\n')
    assert_le "$(status .repair.read_bytes)" 3500000 'bytes read'
}

test_what_cannot_work_is_refused_with_the_reason() {
    local before
    serve
    mkfs.liquidfs vol "$(url)/{0..5}" size=12MiB >/dev/null
    mount_volume -o object_size=1MiB
    put file 26000000
    unmount
    before=$(find nodes | sort)
    expect 1 'not have room' liquidctl node remove vol "$(url)/{0..2}"
    expect 1 'not have room.*/tiny' liquidctl node add vol "$(url)/tiny" size=1MiB
    expect 1 'too few nodes' liquidctl node remove vol "$(url)/{0..4}"
    expect 1 'impossible' liquidctl node remove --k 5 vol "$(url)/0"
    expect 1 'impossible' liquidctl node add --k 7 vol "$(url)/6"
    expect 1 'not a node' liquidctl node remove vol "$(url)/9"
    expect 1 'already node 1' liquidctl node add vol "$(url)/6" "$(url)/0"
    expect 1 'already node 1' liquidctl node add vol "$WORK/nodes/0"
    expect 1 'same node' liquidctl node add vol "$(url)/6" "$WORK/nodes/6"
    mkdir away && mv nodes/{1,2} away
    expect 1 'too few of the nodes are up' liquidctl node remove vol "$(url)/0"
    mv away/* nodes
    assert_eq "$(find nodes | sort)" "$before" 'the files'
    settled_on 6 4
}

recovers_from() { # NODE...
    rm -rf vol
    expect 1 '' liquidfsck --recover vol "$@"
    mount_volume -o "$NO_REPAIR"
    diff -r copy mnt
    unmount
}

test_recovery_works_at_any_point_of_a_move_from_the_old_list_or_the_new() {
    make_volume 4
    mount_volume -o "$NO_REPAIR"
    put old 1000000
    liquidctl node add vol "$(url)/{4..7}"
    liquidctl node remove vol "$(url)/{0..3}"
    put new 1000000
    unmount
    recovers_from "$(url)/{0..3}"
    recovers_from "$(url)/7"
    liquidctl repair vol
    recovers_from "$(url)/0"
    destroy nodes/{0..3}
    recovers_from "$(url)/{4..7}"
    expect 0 '\(6, 4\)' liquidctl node add vol "$(url)/{8..9}"
}

move_at() { liquidctl set vol "repair_rate=$1" "repair_max_rate=$1"; } # RATE
moved_beyond() { (($(status .repair.written_bytes) > $1)); }

read_and_write() { # ROUND
    dd if=mnt/big iflag=direct bs=1M status=none | cmp - copy/big
    random_file "copy/during-$1" 200000
    cp "copy/during-$1" mnt/
    sync "mnt/during-$1"
}

work_until() { # FILE ROUND
    until [[ -e $1 ]]; do read_and_write "$2"; done
}

test_the_daemon_a_source_and_a_target_are_killed_during_a_move() {
    local victim worker
    serve && serve source && serve target
    mkfs.liquidfs --set object_size=256KiB --set repair_policy=fixed \
        vol "$(url)/{0..4}" "$(url source)/0" >/dev/null
    mount_volume
    move_at 1B/s
    put big 8000000
    liquidctl node add vol "$(url target)/0" "$(url)/{5..6}"
    liquidctl node remove vol "$(url source)/0"
    for victim in mnt source target; do
        [[ $victim == mnt ]] || work_until "$victim.killed" "$victim" &
        worker=$!
        move_at 512KiB/s
        await moved_beyond "$(status .repair.written_bytes)"
        stop "$victim"
        move_at 1B/s
        touch "$victim.killed"
        wait "$worker"
        if [[ $victim == mnt ]]; then mount_volume; fi
        status_is '.objects.moving > 0'
        await test -e mnt/big
        read_and_write "$victim"
        if [[ $victim != mnt ]]; then serve "$victim"; fi
    done
    liquidctl repair vol
    settled_on 8 5
    stop source
    all_reads_back
    liquidfsck --deep vol
}

test_a_follower_keeps_up_with_a_move() {
    make_volume 4
    mount_volume
    put old 1000000
    liquidctl follow follower "$(url)/0"
    mount_at follower view -o follow_interval=50ms
    liquidctl node add vol "$(url)/{4..7}"
    liquidctl node remove vol "$(url)/{0..3}"
    liquidctl repair vol
    put new 1000
    await test -e view/new
    destroy nodes/{0..3}
    diff -r copy view
}

narrow_groups() { status '[.groups[] | select(.class == "small" and .current)] | length'; }
class_of() { liquidctl info --json "mnt/$1" | jq -r '.objects[0] | "\(.class) \(.k)"'; }

test_small_files_get_a_narrow_code_only_when_asked() {
    local i
    make_volume 60
    mount_volume
    put plain 16000
    assert_eq "$(class_of plain)" 'data 40'
    liquidctl set vol size_classes=on
    for ((i = 0; i < $(narrow_groups); i++)); do put "small-$i" 16000; done
    put large 3000000
    assert_eq "$(class_of small-0)" 'small 8'
    assert_eq "$(liquidctl info --json mnt/large | jq '.objects[-1].k')" 40
    for i in mnt/small-*; do liquidctl info --json "$i"; done >places
    assert_eq "$(jq -s '[.[].groups[].nodes[]] | unique | length' places)" 60 'nodes with small files'
    liquidctl set vol medium=hdd
    liquidctl repair vol
    assert_eq "$(class_of small-0)" 'small 4'
    liquidctl node add vol "$(url)/60"
    liquidctl repair vol
    all_reads_back
    liquidctl set vol size_classes=off
    liquidctl repair vol
    settled_on 61 40
    all_reads_back
}

test_narrow_groups_survive_a_failure_domain_and_a_recovery() {
    local i nodes=()
    serve
    for i in {0..5}; do nodes+=("$(url)/rack$i/{0..9}" "domain=rack$i"); done
    expect 0 'small files [0-9]+ groups' mkfs.liquidfs --set size_classes=on vol "${nodes[@]}"
    status_is '[.groups[].domains] | unique == [6]'
    mount_volume
    for ((i = 0; i < $(narrow_groups); i++)); do put "small-$i" 16000; done
    status_is '[.groups[].margin.domains] | min >= 1'
    unmount
    destroy nodes/rack2
    recovers_from "$(url)/rack0/0"
    expect 0 'too narrow' mkfs.liquidfs --set size_classes=on few "$(url)/few/{0..5}"
}

run_tests "$@"
