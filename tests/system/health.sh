#!/usr/bin/env bash
# Health and advice follow from evidence: the true cause is named, nothing that may be intact is
# called lost, and the verdict clears when the cause goes.
# shellcheck source=../support/nodes.sh
. "$(dirname "$0")/../support/nodes.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"

OFTEN=probe_interval=200ms

as_json() { liquidfsck --json "$@" || true; }
advises_no_loss() { ! grep -E 'remove (them|or)|write (them )?again|node replace' <<<"$1" || fail "$1"; }

# Root may read any file, unless it gives up the right to.
without_privilege() { # COMMAND...
    if ((EUID == 0)); then
        setpriv --bounding-set -dac_override,-dac_read_search "$@"
    else
        "$@"
    fi
}

# Six nodes of which any four suffice, with two files in objects of their own.
two_files() {
    make_volume 6
    mount_volume
    put old 300000
    put new 300000
    new=$(object_of mnt/new)
}

test_closed_fragments_are_unreadable_and_not_lost() {
    local said
    mkfs.liquidfs vol "$WORK/n{0..3}" >mkfs.log
    mount_volume
    put file 300000
    unmount
    chmod 0 n*/*/data/*
    expect 0 'at-risk.*permission.*denied' without_privilege liquidctl status vol
    expect 4 'n0 refuses to serve fragments: Permission denied.*/file \(cannot be read now' \
        without_privilege liquidfsck --deep vol
    said=$(without_privilege liquidfsck -y --deep vol) || assert_eq $? 4
    advises_no_loss "$said"
    chmod 644 n*/*/data/*
    expect 0 'health: ok' without_privilege liquidfsck --deep vol
    status_is '.objects.degraded == 0'
}

refused_reads_count_until_they_end() { # FAULT CAUSE
    local node
    serve_faulty
    two_files
    remount -o "$OFTEN"
    for node in 0 1 2; do fault "nodes/$node" "$1" GET "$new"; done
    expect 1 'Input/output error' cp mnt/new read
    await status_is '.health == "at-risk" and .nodes.unreadable == 3 and .objects.lost == 0'
    status_is '.objects.unavailable > 0 and .margin.nodes == 0'
    node_is 0 ".state == \"up\" and .read_refusal == \"$2\""
    advises_no_loss "$(status .action)"
    cmp copy/old mnt/old
    unmount
    status_is '.health == "at-risk" and .nodes.unreadable == 3'
    assert_eq "$(as_json --deep vol | jq -c '[.damaged_paths, .lost_paths]')" '[["/new"],[]]'
    mount_volume -o "$OFTEN"
    await logged 'health is at-risk'
    for node in 0 1 2; do heal "nodes/$node"; done
    await logged 'health is ok'
    status_is '.objects.degraded == 0 and .nodes.bad_symbols == 0'
    cmp copy/new mnt/new
}

test_denied_reads_count_until_they_end() { refused_reads_count_until_they_end 403 permission-denied; }
test_failing_reads_count_until_they_end() { refused_reads_count_until_they_end 500 io-error; }
test_broken_off_reads_count_until_they_end() { refused_reads_count_until_they_end reset unavailable; }

test_a_scrub_finds_a_refusal_and_gives_no_fragment_up() {
    serve_faulty
    two_files
    fault nodes/5 403 GET "$new"
    remount -o "$OFTEN,scrub_interval=1s"
    await logged '/5 refuses to serve fragments: permission denied'
    unmount
    expect 4 'refuses to serve' liquidfsck -y --deep vol
    assert_eq "$(as_json --deep vol | jq .damage)" 0
    heal nodes/5
    status_is '.health == "ok" and .objects.degraded == 0'
}

test_a_refusal_ends_with_the_object() {
    serve_faulty
    two_files
    fault nodes/0 403 GET "$new"
    remount
    cmp copy/new mnt/new
    status_is '.health == "at-risk" and .nodes.unreadable == 1'
    rm mnt/new
    liquidctl gc mnt
    status_is '.health == "ok"'
}

test_an_archived_s3_key_is_named() {
    serve_faulty
    forget_aws
    export AWS_ACCESS_KEY_ID=tester AWS_SECRET_ACCESS_KEY=secret
    fault nodes archived
    expect 1 'EACCES.*archived.*lifecycle' node-check "s3://bucket endpoint=$(url)" get file
    expect 1 'EACCES.*archived.*lifecycle' node-check "s3://bucket endpoint=$(url)" head file
}

a_front_end_is_a_node_that_is_away() { # FAULT
    serve_faulty
    two_files
    remount -o probe_interval=1h
    status_is '.nodes.up == 6'
    fault nodes "$1" GET /data/
    expect 4 'cannot be read now' liquidfsck --deep mnt
    fault nodes "$1"
    expect 1 'Input/output error' cp mnt/new read
    status_is '.health == "at-risk" and .nodes.suspect == 6 and .nodes.foreign == 0'
    advises_no_loss "$(status .action)"
    heal nodes
    await status_is '.health == "ok"'
    status_is '.nodes.bad_symbols == 0 and .objects.degraded == 0 and .repair.objects == 0'
    diff -r copy mnt
}

test_a_front_end_that_redirects() { a_front_end_is_a_node_that_is_away 307; }
test_a_front_end_with_a_web_page() { a_front_end_is_a_node_that_is_away page; }
test_a_front_end_with_plain_text() { a_front_end_is_a_node_that_is_away notice; }
test_a_front_end_with_an_empty_page() { a_front_end_is_a_node_that_is_away empty; }

# Node 0 has a small disk of its own.
on_a_disk() { # directory|server
    small_disk nodes/0 20m
    if [[ $1 == server ]]; then
        serve
        mkfs.liquidfs vol "$(url)/0/node" "$(url)/{1..5}" >mkfs.log
    else
        mkfs.liquidfs vol "$WORK/nodes/0/node" "$WORK/nodes/{1..5}" >mkfs.log
    fi
    mount_volume -o "$OFTEN"
}

whole() { liquidctl repair vol && status_is '.health == "ok" and .objects.degraded == 0'; }

a_read_only_disk_is_named() { # directory|server
    on_a_disk "$1"
    await mount -o remount,ro nodes/0
    put file 300000
    status_is '.health == "at-risk" and .nodes.full == 0 and .nodes.unwritable == 1'
    status_is '.summary | test("0/node refuses writes: the disk is read-only")'
    unmount
    status_is '.summary | test("read-only")'
    mount -o remount,rw nodes/0
    status_is '.nodes.unwritable == 0'
    whole
}

test_a_read_only_directory_is_named() { a_read_only_disk_is_named directory; }
test_a_read_only_liquidnode_is_named() { a_read_only_disk_is_named server; }

test_ext4_that_stopped_writing_after_an_error_is_read_only() {
    local trigger
    loop_disk disk 32M
    mount -o remount,errors=remount-ro disk
    trigger=/sys/fs/ext4/$(basename "$(findmnt -no SOURCE "$WORK/disk")")/trigger_fs_error
    [[ -w $trigger ]] || skip "cannot make ext4 report an error"
    mkfs.liquidfs vol "$WORK/disk/node" "$WORK/n{1..5}" >mkfs.log
    status_is '.nodes.unwritable == 0'
    echo test >"$trigger"
    status_is '.health == "at-risk" and (.summary | test("disk/node refuses writes: the disk is read-only"))'
}

a_disk_without_inodes_is_named() { # directory|server
    on_a_disk "$1"
    mount -o remount,nr_inodes=40 nodes/0
    expect 1 'No space' touch nodes/0/other-{1..40}
    put file 300000
    status_is '(.summary | test("out of inodes")) and (.action | test("Free inodes"))'
    rm nodes/0/other-*
    await whole
}

test_a_directory_without_inodes_is_named() { a_disk_without_inodes_is_named directory; }
test_a_liquidnode_without_inodes_is_named() { a_disk_without_inodes_is_named server; }

test_a_directory_that_may_not_be_written_is_named() {
    mkfs.liquidfs vol "$WORK/n{0..3}" >mkfs.log
    chmod a-w n0/*/
    expect 0 'takes no writes: permission denied' without_privilege liquidctl node list vol
    chmod u+w n0/*/
    expect 0 'health: ok' without_privilege liquidctl status vol
}

test_unmounted_disks_are_not_given_up() {
    two_files
    unmount
    mkdir away
    mv nodes/0 away
    status_is '.action | startswith("Is its disk mounted?")'
    mv nodes/{1,2} away
    status_is '.action | startswith("Is its disk mounted?")'
    advises_no_loss "$(liquidfsck vol)"
    assert_eq "$(as_json vol | jq -c '[(.damaged_paths | sort), .lost_paths]')" '[["/new","/old"],[]]'
    mv away/* nodes
    expect 0 'health: ok' liquidfsck --deep vol
}

test_a_file_is_lost_only_once_every_node_has_answered() {
    serve_faulty
    two_files
    unmount
    rm nodes/{0,1,2}/*/data/"$new"*
    fault nodes/5 503
    advises_no_loss "$(liquidfsck vol)"
    heal nodes/5
    assert_eq "$(as_json vol | jq -c .lost_paths)" '["/new"]'
    expect 4 $'damaged file: /new\n.*remove them' liquidfsck vol
}

test_a_staged_file_is_lost_only_if_its_bytes_are_wrong() {
    local staged
    make_volume 3 --set commit_interval=1h
    mount_volume
    random_file data 1M
    dd if=data of=mnt/data bs=1M conv=fsync status=none
    drop_mount
    staged=$(find vol/staging -type f -size +512k)
    chmod 0 "$staged"
    expect 8 '[Pp]ermission denied' without_privilege liquidfsck vol
    advises_no_loss "$(without_privilege liquidfsck vol 2>&1)"
    chmod 600 "$staged"
    printf rot | dd of="$staged" bs=1 seek=500000 conv=notrunc status=none
    assert_eq "$(as_json vol | jq -c .lost_paths)" '["/data"]'
}

test_a_third_of_the_nodes_down_is_told_truly() {
    local long=a-name-that-makes-each-address-rather-long-to-say
    serve && serve far
    mkfs.liquidfs --k 8 vol "$(url far)/$long-{0..3}" "$(url)/{4..11}" >mkfs.log
    mount_volume -o io_timeout=2s
    put file 300000
    stop far
    echo more >mnt/more
    expect 1 'only 8 of 12' liquidctl sync mnt
    expect 0 'repair: waiting for nodes' liquidctl status mnt
    await status_is '.upload_failure | endswith("only for dead disks")'
}

run_tests "$@"
