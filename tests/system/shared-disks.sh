#!/usr/bin/env bash
# Nodes that share a disk fail together. The margin, the health and the odds must know.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"

make_on_disks() { # PREFIX NODES-ON-A-DISK...: the disks are in ./nodes, which PREFIX leads to
    local count disk=0 nodes=()
    for count in "${@:2}"; do
        small_disk "nodes/$((++disk))" 16M
        nodes+=("$1/$disk/n{1..$count}")
    done
    mkfs.liquidfs vol "${nodes[@]}" | tr -s ' \n' ' ' >said
}

said() { expect 0 "$1" cat said; }

test_a_disk_whose_loss_is_fatal_sets_the_odds() {
    make_on_disks "$WORK/nodes" 1 1 2 2 4 8
    said 'share 6 disks, the largest with 8: ITS LOSS LOSES DATA'
    said 'data loss of about 3(.0)? years, if disks fail .* MISSES'
    status_is '.health == "ok" and .margin.nodes == 6 and .margin.domains == 0'
    status_is '.repair.mttdl_years | . > 2.9 and . <= 3'
    status_is '.warnings | any(test("One disk holds more nodes"))'
}

test_failures_are_counted_in_disks() {
    make_on_disks "$WORK/nodes" 2 2 2 2 2 2
    said 'share 6 disks, the largest with 2: reads survive the loss of any 2 '
    status_is '.margin.nodes == 2 and (.consequence | test("2 more disks"))'
    mkfs.liquidfs six "$WORK/nodes/{1..6}/alone" >mkfs.log
    assert_eq "$(status .repair.mttdl_years)" "$(status .repair.mttdl_years six)"
}

test_disks_that_are_not_mounted_are_not_taken_for_one() {
    local years
    make_on_disks "$WORK/nodes" 1 1 1 1 1 1
    years=$(status .repair.mttdl_years)
    umount nodes/{1..3}
    assert_eq "$(status .repair.mttdl_years)" "$years"
}

test_health_is_at_risk_when_one_more_disk_of_a_server_loses_data() {
    serve
    make_on_disks "$(url)" 4 4 4
    status_is '.health == "ok" and .margin.nodes == 1'
    mv nodes/1/n1 nodes/1/away
    status_is '.health == "at-risk" and .margin.nodes == 0'
    status_is '.consequence | test("one more disk")'
}

test_on_one_disk_nodes_are_counted_and_the_odds_say_what_they_leave_out() {
    serve
    mkfs.liquidfs vol "$(url)/a{1..4}" domain=a "$(url)/b{1..4}" domain=b "$(url)/c{1..4}" \
        domain=c >said
    said 'leaves out the loss of the one disk'
    status_is '.health == "ok" and .margin.nodes == 4'
    status_is '.warnings | any(test("All nodes are on one disk"))'
}

test_the_odds_say_that_they_leave_out_a_host_whose_loss_is_fatal() {
    local disk
    for disk in {1..4}; do small_disk "nodes/$disk" 16M; done
    mkfs.liquidfs vol "$WORK/nodes/{1..3}/n" domain=big "$WORK/nodes/4/n" domain=small >said
    said 'leaves out the loss of a whole failure domain'
    status_is '.warnings | any(test("One failure domain holds more nodes"))'
}

test_new_nodes_in_empty_mount_points_are_refused() {
    make_on_disks "$WORK/nodes" 1 1 1 1 1 1
    mkdir new{1..6}
    expect 1 '6 nodes would be on the disk.*0 disks in place of 2.*not mounted\?' \
        liquidctl node add vol "$WORK/new{1..6}/n"
    assert_eq "$(find new{1..6} -mindepth 1)" '' 'what was written'
    expect 1 '1 disk in place of 2' liquidctl node add vol "$WORK/new{1..3}/n"
    expect 0 'unlike most nodes' liquidctl node add --spare vol "$WORK/new{1..6}/spare"
    expect 0 'share 7 disks, of which any 0' liquidctl node add --force vol "$WORK/new{1..6}/n"
}

test_no_replacement_or_removal_makes_one_disk_fatal_unasked() {
    make_on_disks "$WORK/nodes" 3 3 3 3
    liquidctl node replace vol "$WORK/nodes/1/n1" "$WORK/nodes/2/n4"
    expect 1 '0 disks in place of 1' liquidctl node replace vol "$WORK/nodes/1/n2" "$WORK/nodes/2/n5"
    expect 1 '0 disks in place of 1' liquidctl node remove vol "$WORK/nodes/3/n{1..3}"
    destroy nodes/1/n2
    expect 0 Replaced liquidctl node replace vol "$WORK/nodes/1/n2" "$WORK/nodes/2/n5"
}

# Ten of twelve fragments survive as many nodes as six of six did, but fewer disks.
test_a_move_waits_for_a_disk_that_is_away() {
    make_on_disks "$WORK/nodes" 1 1 1 1 1 1
    mount_volume
    random_file mnt/file 100K
    unmount
    liquidctl node add vol "$WORK/nodes/{1..6}/n2"
    mkdir away
    mv nodes/1/* away
    expect 1 'fewer disks' liquidctl repair vol
    mv away/* nodes/1
    liquidctl repair vol
    status_is '.objects.moving == 0 and .margin.nodes == 2'
}

run_tests "$@"
