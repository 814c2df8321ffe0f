#!/bin/bash
# Disks that are not mounted, and disks that come back after the volume has given them up.
# sanitizers: asan tsan
# under tsan: over_its_successor replaced_twice
# shellcheck source=../support/nodes.sh
. "$(dirname "$0")/../support/nodes.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"

OFTEN=probe_interval=100ms

whole_on() { status_is ".objects.degraded == 0 and .objects.min_fragments == $1 and .nodes.up == $1"; }

volume_with_a_file() { # NODE-COUNT
    make_volume "$1"
    mount_volume
    put old 300000
    unmount
    mkdir away
}

# What the volume has must be on the present nodes: it reads with any two of six gone.
repair_restores_everything() { # NODE NODE
    liquidctl repair vol
    whole_on 6
    ! is_mounted || unmount
    destroy "nodes/$1" "nodes/$2"
    mount_volume
    diff -r copy mnt
}

# Three of six disks are away, which is one too many, and empty ones take their addresses.
replace_three_in_place() {
    mv nodes/{0..2} away
    expect 0 'Replaced 3 blank' liquidctl node replace --blank vol
    liquidctl sync vol
}

test_a_replaced_disk_that_returns_over_its_successor_is_used_unaided() {
    volume_with_a_file 6
    replace_three_in_place
    mount_volume -o "$OFTEN"
    destroy nodes/{0..2}
    mv away/* nodes
    await logged '/2, and takes the place of'
    await cmp copy/old mnt/old
    put new 100000
    repair_restores_everything 3 4
}

test_a_look_at_an_unmounted_volume_counts_the_disks_that_have_returned() {
    volume_with_a_file 6
    replace_three_in_place
    status_is '.health == "data-lost"'
    expect 0 'node attach' liquidctl status vol
    destroy nodes/{0..2}
    mv away/* nodes
    status_is '.health != "data-lost" and .nodes.up == 6 and .nodes.foreign == 0'
}

test_recovery_takes_the_commit_of_disks_that_returned_over_their_successors() {
    local commit
    volume_with_a_file 6
    commit=$(status .commit.sequence)
    replace_three_in_place
    destroy vol nodes/{0..2}
    mv away/* nodes
    liquidfsck --recover --commit "$commit" vol "$(url)/{0..5}" || (($? == 1))
    repair_restores_everything 3 4
}

test_a_forgotten_disk_is_attached_without_its_label_or_read_only() {
    need_root 'for a read-only mount'
    volume_with_a_file 6
    mv nodes/{0..3} away
    liquidctl node replace --blank vol
    rm away/0/label
    mkfs.liquidfs other ./other-{0..2} >/dev/null
    rm other-0/label
    expect 1 'label is missing' liquidctl node attach vol ./other-0
    mkdir read-only
    mount --bind -o ro away/1 read-only || skip 'cannot make a bind mount'
    liquidctl node attach vol ./away/0 ./read-only
    repair_restores_everything 4 5
}

test_a_removed_disk_can_be_added_again_after_it_was_forgotten() {
    volume_with_a_file 6
    liquidctl node remove vol "$(url)/0"
    liquidctl repair vol
    node_is 0 '.can_unplug'
    liquidctl node remove vol "$(url)/0"
    lists_nodes 5
    liquidctl node add vol "$(url)/0"
    repair_restores_everything 3 4
}

test_a_node_that_nginx_replaces_is_needed_until_its_data_has_settled() {
    serve_nginx nginx
    volume_with_a_file 3
    mount_volume -o "$OFTEN,settle_time=1h"
    liquidctl node replace vol "$(url)/0" "$(url nginx)/new"
    liquidctl repair vol
    liquidctl sync vol
    whole_on 3
    node_is 0 '.can_unplug | not'
    liquidctl set vol settle_time=100ms
    await node_is 0 '.can_unplug'
}

test_mkfs_on_a_volumes_nodes_names_the_recovery() {
    make_volume 3
    expect 1 'liquidfsck --recover.*--force' mkfs.liquidfs again "$(url)/{0..2}"
}

test_a_retired_disk_does_not_vouch_for_files_that_are_newer_than_it() {
    volume_with_a_file 6
    liquidctl node replace vol "$(url)/0" "$(url)/successor"
    liquidctl repair vol
    mount_volume
    put new 300000
    unmount
    destroy nodes/{successor,1,2}
    status_is '.health == "data-lost" and .objects.lost == 1'
    mount_volume
    cmp copy/old mnt/old
}

test_the_successor_under_a_returned_disk_is_not_given_up() {
    volume_with_a_file 6
    replace_three_in_place
    mount_volume
    put new 300000
    unmount
    mkdir nodes/under
    mv nodes/{0..2} nodes/under
    mv away/* nodes
    liquidctl gc vol || true
    expect 0 "another disk is at its address.*node attach" liquidctl node list vol
    expect 0 'its fragments are read' liquidctl node attach vol "$(url)/under/{0..2}"
    repair_restores_everything 3 4
}

test_a_forgotten_disk_is_attached_at_a_new_address_and_gc_leaves_it_alone() {
    local before
    volume_with_a_file 6
    replace_three_in_place
    mv away nodes
    before=$(find nodes/away -path '*/data/*' | sort)
    liquidctl node attach vol "$(url)/away/{0..2}"
    liquidctl node attach vol "$(url)/away/{0..2}"
    lists_nodes 9
    node_is away/0 '.role == "retired" and (.can_unplug | not)'
    status_is '.health != "data-lost"'
    liquidctl gc vol
    assert_eq "$(find nodes/away -path '*/data/*' | sort)" "$before" 'its fragments'
    liquidctl repair vol
    node_is away/0 '.can_unplug'
    destroy nodes/away
    repair_restores_everything 3 4
}

test_a_node_that_is_replaced_twice_is_read_from_both_former_disks() {
    local i
    volume_with_a_file 6
    for i in 0 1 2; do liquidctl node replace vol "$(url)/$i" "$(url)/second-$i"; done
    mv nodes/{0..2} away
    mount_volume -o "$NO_REPAIR"
    put new 300000
    unmount
    for i in 0 1 2; do liquidctl node replace vol "$(url)/second-$i" "$(url)/third-$i"; done
    mv away/* nodes
    mount_volume -o "$OFTEN,$NO_REPAIR"
    await node_is 2 '.state == "up"'
    diff -r copy mnt
    unmount
    rm -rf vol
    liquidfsck --recover vol "$(url)/5" || (($? == 1))
    repair_restores_everything 3 4
}

test_a_disk_that_a_spare_replaced_helps_when_others_die() {
    volume_with_a_file 3
    liquidctl node add --spare vol "$(url)/spare"
    mv nodes/0 away
    liquidctl node replace vol "$(url)/0" "$(url)/spare"
    liquidctl repair vol
    liquidctl sync vol
    mount_volume -o "$OFTEN"
    await lists_nodes 3
    unmount
    destroy nodes/{spare,1}
    mv away/0 nodes
    liquidctl node attach vol "$(url)/0"
    liquidctl node replace --blank vol
    liquidctl repair vol
    whole_on 3
    destroy nodes/{0,2}
    mount_volume
    diff -r copy mnt
}

test_a_retired_disk_can_take_its_place_again() {
    volume_with_a_file 6
    liquidctl node replace vol "$(url)/0" "$(url)/new"
    destroy nodes/new
    liquidctl node replace vol "$(url)/new" "$(url)/0"
    node_is 0 '.role == "member" and .number == 1'
    repair_restores_everything 3 4
}

test_recovery_uses_given_disks_that_the_roster_lacks() {
    volume_with_a_file 6
    replace_three_in_place
    mv away nodes
    rm -rf vol
    expect 0 passed liquidfsck --drill "$(url)/5" "$(url)/away/{0..2}"
    liquidfsck --recover vol "$(url)/5" "$(url)/away/{0..2}" || (($? == 1))
    lists_nodes 9
    mount_volume -o "$NO_REPAIR"
    diff -r copy mnt
    repair_restores_everything 3 4
}

test_attach_takes_only_disks_of_this_volume_and_no_copy() {
    local before
    make_volume 3
    mkfs.liquidfs other "$(url)/other/{0..2}" >/dev/null
    cp -a nodes/0 nodes/clone
    before=$(find nodes | sort)
    expect 1 'another volume' liquidctl node attach vol "$(url)/other/0"
    expect 1 'holds no data of this volume' liquidctl node attach vol "$(url)/nothing"
    expect 1 'a copy of node 1' liquidctl node attach vol "$(url)/clone"
    assert_eq "$(find nodes | sort)" "$before" 'the files'
    mv nodes/1 nodes/moved
    echo rot >nodes/moved/label
    expect 0 'is node 2. It is in service' liquidctl node attach vol "$(url)/moved"
    whole_on 3
}

test_a_disk_that_lost_only_its_label_is_not_taken_for_blank() {
    volume_with_a_file 3
    rm nodes/{0,1}/label
    expect 0 "Node 1's own disk.*Node 2's own disk" liquidctl node replace --blank vol
    whole_on 3
}

test_status_tells_a_missing_or_damaged_label_from_a_missing_disk() {
    volume_with_a_file 3
    rm nodes/0/label
    : >nodes/1/label
    status_is '.health == "at-risk" and (.action | test("^Node .* 1 more have data.*node attach"))'
    liquidctl node attach vol "$(url)/{0..1}"
    whole_on 3
}

# What a command leaves that is killed before it writes the label.
leave_directories() { mkdir -p "nodes/$1/0123456789abcdef0123456789abcdef/data"; } # NODE

test_commands_that_were_killed_before_the_label_can_be_run_again() {
    local node
    serve
    leave_directories 0
    volume_with_a_file 4
    destroy nodes/1
    for node in 1 4 spare; do leave_directories "$node"; done
    expect 0 'Replaced 1 blank' liquidctl node replace --blank vol
    liquidctl node add vol "$(url)/4"
    liquidctl node add --spare vol "$(url)/spare"
    leave_directories used
    echo data >nodes/used/0123456789abcdef0123456789abcdef/data/fragment
    expect 1 'label is missing' liquidctl node add --spare vol "$(url)/used"
    liquidctl repair vol
    whole_on 5
}

# What a command leaves that is killed after it wrote the label: nodes that VOLUME does not know.
label_elsewhere() { # NODE...
    local node
    cp -a vol vol.copy
    cp -a nodes nodes.before
    for node; do liquidctl node add --spare vol.copy "$(url)/$node"; done
    for node; do
        rm -f "nodes/$node"/*/{head,claim,roster}*
        mv "nodes/$node" nodes.before
    done
    rm -rf vol.copy nodes/*
    mv nodes.before/* nodes
}

test_commands_that_were_killed_after_the_label_can_be_run_again() {
    volume_with_a_file 5
    label_elsewhere added spare heir in-place
    destroy nodes/1
    mv nodes/in-place nodes/1
    liquidctl node add vol "$(url)/added"
    liquidctl node add --spare vol "$(url)/spare"
    liquidctl node replace vol "$(url)/0" "$(url)/heir"
    node_is 1 '.role == "member" and .state == "up"'
    repair_restores_everything 3 4
}

test_a_replaced_node_is_needed_until_the_nodes_know_of_its_successor() {
    serve_faulty
    volume_with_a_file 3
    mount_volume -o "$OFTEN"
    for node in 1 2; do fault "nodes/$node" 500 PUT head; done
    expect 0 'will learn of this' liquidctl node replace vol "$(url)/0" "$(url)/new"
    liquidctl repair vol || true
    await status_is '.objects.degraded == 0'
    node_is 0 '.can_unplug | not'
    node_is 0 '.can_unplug | not'
    heal nodes/1 && heal nodes/2
    liquidctl sync vol
    await node_is 0 '.can_unplug'
}

test_a_needed_node_is_forgotten_only_by_force() {
    volume_with_a_file 3
    liquidctl node replace vol "$(url)/0" "$(url)/new"
    expect 0 'Keep the node' liquidctl node remove vol "$(url)/0"
    lists_nodes 4
    expect 0 'Wipe none' liquidctl node remove --force vol "$(url)/0"
    lists_nodes 3
}

# Disk I is mounted on nodes/I, and stays reachable as disk-I when it is unmounted there.
plug_in() { for i; do mount --bind "disk-$i" "nodes/$i"; done; } # NUMBER...

volume_on_disks() { # PREFIX: of the nodes' addresses
    local i
    for i in 0 1 2 3; do
        small_disk "disk-$i" 16m
        mkdir -p "nodes/$i"
    done
    plug_in 0 1 2 3
    mkfs.liquidfs vol "$1/{0..3}/liquid" >mkfs.log
}

refuses_a_mount_point() { # PREFIX
    volume_on_disks "$1"
    umount nodes/0
    expect 1 'node 1 had a disk of its own.*not mounted\?.*--force' liquidctl node replace --blank vol
    expect 1 'not mounted\?' liquidctl node replace vol 1
    expect 1 'on the filesystem of .*/1/liquid' liquidctl node replace vol 1 "$1/1/second"
    assert_eq "$(ls -A nodes/0; ls -A nodes/1)" liquid 'what was written'
    small_disk nodes/0 16m
    expect 0 'Replaced 1 blank' liquidctl node replace --blank vol
    umount nodes/{0,1}
    expect 1 'not mounted\?' liquidctl node replace --blank vol
    expect 0 'Replaced 2 blank' liquidctl node replace --blank --force vol
    expect 0 'Added' liquidctl node add --spare --force vol "$1/spare"
}

test_an_unmounted_disk_is_not_replaced() { refuses_a_mount_point "$WORK/nodes"; }
test_an_unmounted_disk_behind_liquidnode_is_not_replaced() { serve && refuses_a_mount_point "$(url)"; }

test_a_new_node_on_the_system_disk_draws_a_warning() {
    volume_on_disks "$WORK/nodes"
    expect 0 'unlike most nodes.*not mounted\?' liquidctl node add --spare vol "$WORK/nodes/spare"
}

test_unmounted_disks_are_no_loss_of_data() {
    volume_on_disks "$WORK/nodes"
    mount_volume
    put file 100000
    unmount
    umount nodes/{0..2}
    status_is '.health == "at-risk" and .objects.lost == 0 and .objects.unavailable == 1'
    liquidctl node replace --blank --force vol
    status_is '.health == "data-lost" and (.action | test("mount it where it was"))'
    plug_in 0 1 2
    expect 1 'gone back in time.*republish' liquidctl repair vol
    expect 0 'have all the data' liquidctl republish --force vol
    liquidctl repair vol
    mount_volume
    diff -r copy mnt
}

test_a_replacement_behind_nginx_says_that_the_disk_may_be_unmounted() {
    serve_nginx
    make_volume 3
    destroy nodes/0
    expect 0 'does not say which filesystem.*mount it now' liquidctl node replace --blank vol
}

test_disks_that_are_mounted_late_are_their_own_failure_domains() {
    volume_on_disks "$WORK/nodes"
    umount nodes/{0..3}
    mount_volume -o "$OFTEN"
    await status_is '.nodes.up == 0'
    plug_in 0 1 2 3
    await status_is '.nodes.up == 4 and .nodes.domains == 4'
}

run_tests "$@"
