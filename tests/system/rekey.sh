#!/usr/bin/env bash
# Changing the key file: cut short, repeated, and undone by nothing. A key file "recovers" if a
# state directory can be made with it from the nodes alone.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"

encrypted_volume() {
    echo first >old
    echo second >new
    make_volume 4 --key-file old
    mount_volume
    echo precious >mnt/file
    unmount
}

recovers() { # KEY-FILE [NODES]
    local nodes='{0..3}'
    rm -rf trial
    liquidctl follow --key-file "$1" trial "$(url)/${2:-$nodes}"
}

each_node_recovers() { # KEY-FILE
    local node
    for node in {0..3}; do recovers "$1" "$node" || return; done
}

labels() { cat nodes/*/label | md5sum; }
claims() { find_live nodes -name '*claim*' | wc -l; }
labels_differ() { [[ $(labels) != "$1" ]]; }
claims_exceed() { (($(claims) > $1)); }

# The state directory has the new key file and takes the labels for done, but they are the old ones.
rekey_without_the_labels() {
    cp -a nodes before
    liquidctl rekey vol new
    for node in {0..3}; do cp "before/$node/label" "nodes/$node/"; done
    expect 1 'If a rekey did not reach' recovers new
}

kill_rekey() { # CONDITION...
    spawn rekey liquidctl rekey vol new
    await "$@"
    stop rekey
    grep -q 'Keep both key files' rekey.log
}

test_labels_on_a_former_key_file_are_mended_by_a_mount() {
    encrypted_volume
    rekey_without_the_labels
    mount_volume
    await grep 'rewriting' mnt.log
    await each_node_recovers new
    expect 1 'wrong key' recovers old
}

test_labels_on_a_former_key_file_are_mended_by_repair() {
    encrypted_volume
    rekey_without_the_labels
    status_is '.health == "at-risk" and (.action | test("Keep both key files.*liquidctl repair"))'
    liquidctl repair vol
    each_node_recovers new
    status_is '.health == "ok" and (.warnings | any(test("key file")) | not)'
}

test_a_sync_succeeds_only_if_the_key_file_recovers() {
    serve_faulty
    encrypted_volume
    rekey_without_the_labels
    fault nodes 403 PUT label
    expect 1 'a recovery needs the former one; keep both' liquidctl sync vol
    heal nodes
    liquidctl sync vol
    each_node_recovers new
}

test_a_rekey_that_is_killed_before_any_label_goes_on_unaided() {
    local before
    serve_faulty
    encrypted_volume
    before=$(labels)
    fault nodes hang PUT label
    kill_rekey claims_exceed "$(claims)"
    stop nodes
    heal nodes
    serve_faulty
    assert_eq "$(labels)" "$before"
    mount_volume
    await each_node_recovers new
}

test_a_rekey_that_is_killed_between_labels_can_be_run_again() {
    local before
    serve_faulty
    encrypted_volume
    fault nodes/3 hang PUT label
    kill_rekey labels_differ "$(labels)"
    stop nodes
    heal nodes/3
    serve_faulty
    recovers old
    recovers new
    expect 0 'No other key file is needed' liquidctl rekey vol new
    each_node_recovers new
    before=$(labels)
    expect 0 'No other key file is needed' liquidctl rekey vol new
    assert_eq "$(labels)" "$before" "labels after a needless rekey"
}

test_a_rekey_without_a_majority_fails_and_ends_when_the_nodes_return() {
    encrypted_volume
    mount_volume
    stop nodes
    expect 1 'opens with .*/new.*Keep that file.*no label has the new' liquidctl rekey mnt new
    serve
    await each_node_recovers new
}

test_a_copy_from_before_a_rekey_does_not_put_the_old_key_back() {
    local before
    encrypted_volume
    mount_volume
    echo more >mnt/more
    liquidctl sync mnt
    signal STOP mnt
    cp -a vol copy
    signal CONT mnt
    liquidctl rekey mnt new
    drop_mount
    before=$(labels)
    expect 1 stale liquidctl repair copy
    expect 1 stale liquidctl rekey copy old
    assert_eq "$(labels)" "$before"
    liquidctl repair vol
}

test_a_recovery_puts_its_key_file_on_every_label_and_says_so() {
    encrypted_volume
    mv nodes/0 away
    expect 0 '1 missing node still accepts only the former' liquidctl rekey vol new
    status_is '.warnings | any(test("Keep the former key file: 1 node"))'
    mv away nodes/0
    rm -r vol
    expect 1 'opens with .*/old.*have been rewritten' \
        liquidfsck --recover --key-file old vol "$(url)/{0..3}"
    each_node_recovers old
}

test_a_follower_with_the_old_key_file_does_not_put_it_back_when_promoted() {
    encrypted_volume
    liquidctl follow --key-file old follower "$(url)/0"
    liquidctl rekey vol new
    expect 0 "needs the former writer's key file, which is another" liquidctl promote follower
    expect 1 'liquidctl rekey .*/follower FILE' liquidctl repair follower
    assert_eq "$(status .health follower)" at-risk
    each_node_recovers new
    echo third >newest
    expect 0 'No other key file is needed' liquidctl rekey follower newest
    each_node_recovers newest
    assert_eq "$(status .health follower)" ok
}

test_a_follower_is_told_whether_its_key_file_recovers() {
    local before
    encrypted_volume
    liquidctl follow --key-file old follower "$(url)/0"
    before=$(labels)
    expect 0 "needs the writer's key file" liquidctl rekey follower new
    assert_eq "$(labels)" "$before"
    status_is '.warnings | any(test("A recovery needs the writer"))' follower
    liquidctl rekey vol new
    expect 0 "That is the former writer's key file too" liquidctl promote follower
    each_node_recovers new
}

test_a_key_file_that_is_overwritten_or_removed_is_noticed_before_the_unmount() {
    encrypted_volume
    mount_volume
    mv old away
    status_is '.health == "ok" and (.warnings | any(test("key file is missing")))'
    printf 'first\r\n' >old
    status_is '.health == "ok" and (.warnings | any(test("key file")) | not)'
    cp new old
    status_is '.health == "at-risk" and (.action | test("Keep it mounted.*rekey"))'
    expect 1 'no longer opens.*stays mounted' liquidctl umount mnt
    liquidctl rekey mnt old
    status_is '.health == "ok"'
    unmount
    recovers new
}

run_tests "$@"
