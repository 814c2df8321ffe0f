#!/usr/bin/env bash
# Every way back stays open: listing commits, taking one, going back again, and drills.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/disk.sh
. "$ROOT/tests/support/disk.sh"
# shellcheck source=../support/tree.sh
. "$(dirname "$0")/../support/tree.sh"

recover() { expect 1 'has commit' liquidfsck --recover "$@"; }
commit_of() { status .commit.number "$@"; } # [TARGET]
listed() { liquidfsck --list-commits --json "$(url)/0" | jq -r "$1"; }
state_of() { listed ".commits[] | select(.number == $1).state"; } # COMMIT
hide() { mkdir -p hidden && for node; do mv "nodes/$node" hidden; done; }
unhide() { mv hidden/* nodes; }

write_and_sync() { # NAME [MOUNTPOINT]
    random_file "${2:-mnt}/$1" 100000 "$1"
    liquidctl sync "${2:-mnt}"
}

has_file() { random_file expected 100000 "$1" && cmp expected "${2:-mnt}/$1"; } # NAME [MOUNTPOINT]

# Commit $old has the file "old", and $new also "new". ./newer lists the fragments that it added.
two_commits() {
    make_volume 6 --set commit_interval=1h "$@"
    mount_volume
    write_and_sync old
    old=$(commit_of)
    fragments >older
    write_and_sync new
    new=$(commit_of)
    new_object=$(object_of mnt/new)
    unmount
    fragments | comm -13 older - >newer
}

# It fails, says that, and does not suggest a rollback.
refuses_without_rollback() { # PATTERN COMMAND...
    local output status=0
    output=$("${@:2}" 2>&1) || status=$?
    [[ $status == 8 && $output =~ $1 && $output != *rollback* ]] || fail "exit $status: $output"
}

test_the_list_tells_data_from_metadata_and_writes_nothing() {
    two_commits
    mkdir tmp
    assert_eq "$(listed '[.commits[].whole] | all')" true
    rm nodes/[0-2]/*/data/"$new_object"*
    node_files >files
    assert_eq "$(state_of "$old") $(state_of "$new")" "whole incomplete"
    TMPDIR=tmp expect 0 " $new  20[-0-9]+T.*incomplete: 1 file .*/new" \
        liquidfsck --list-commits "$(url)/3"
    node_files | diff - files
    assert_eq "$(ls -A tmp)" "" "temporary files"
    grep -E '^nodes/[0-2]/' newer | xargs rm -f
    assert_eq "$(state_of "$new")" unreadable
    hide 1 2 3
    assert_eq "$(state_of "$old")" unavailable
}

# The first release gave a rollback's commit the number of the one that it passed over.
test_status_list_and_recovery_agree_on_a_repeated_number() {
    two_commits
    recover newer-writer "$(url)/0"
    for dir in nodes/*/*/; do
        echo damaged >"$dir/$(printf 'head-%016x-%032x-%016x' 500 7 "$new")"
    done
    number=$(commit_of vol)
    assert_eq "$number $(state_of "$number") $(state_of "$new")" "$((new + 10 ** 9)) whole unreadable"
    expect 0 "number $number," liquidctl status vol
    expect 1 "has commit $number," liquidfsck --recover --commit "$number" back "$(url)/0"
}

test_a_node_that_cannot_be_listed_is_not_believed() {
    serve_faulty
    two_commits
    rm nodes/[0-2]/*/data/"$new_object"*
    for node in 0 1 2; do fault "nodes/$node" 500 LIST /data; done
    assert_eq "$(state_of "$old") $(state_of "$new")" "whole incomplete"
}

test_an_incomplete_commit_needs_force() {
    two_commits
    rm nodes/[0-2]/*/data/"$new_object"*
    node_files >files
    expect 8 'incomplete: 1 file .*/new.*--force' liquidfsck --recover --commit "$new" v "$(url)/0"
    expect 8 'no node .* has commit 999' liquidfsck --recover --commit 999 v "$(url)/0"
    expect 16 'commit' liquidfsck --recover --commit 0 v "$(url)/0"
    expect 16 'give one' liquidfsck --recover --commit 1 --rollback v "$(url)/0"
    test ! -e v
    node_files | diff - files
    expect 1 "has commit $new.*incomplete" liquidfsck --recover --commit "$new" --force v "$(url)/0"
    mount_at v mnt
    has_file old
    expect error 'Input/output' cat mnt/new
}

test_a_commit_that_was_passed_over_outlasts_deletions_until_the_release() {
    two_commits
    expect 1 "has commit $old.*Rolled back from commit $new" \
        liquidfsck --recover --commit "$old" back "$(url)/0"
    mount_at back mnt
    test ! -e mnt/new
    write_and_sync other
    other=$(commit_of mnt)
    unmount
    recover again "$(url)/0"
    mount_at again mnt
    rm mnt/old
    liquidctl gc mnt
    unmount
    assert_eq "$(listed '[.commits[].number] | length == (unique | length)')" true

    recover --commit "$new" forth "$(url)/0"
    mount_at forth mnt
    for name in old new; do has_file "$name"; done
    assert_eq "$(state_of "$other")" whole
    rm mnt/old mnt/new
    liquidctl gc --release mnt
    assert_eq "$(fragments | comm -12 <(sort older newer) -)" "" "fragments after the release"
}

test_a_rollback_during_an_outage_can_be_undone() {
    make_volume 9 --k 3
    mount_volume
    write_and_sync old
    fragments >older
    write_and_sync new
    new=$(commit_of)
    unmount
    fragments | comm -13 older - | grep -E '^nodes/[0-4]/' | xargs rm
    hide 5 6 7 8
    refuses_without_rollback 'may be intact.*--list-commits' liquidfsck --recover back "$(url)/0"
    expect 1 'may be intact.*--commit N' liquidfsck --recover --rollback back "$(url)/0"
    unhide
    liquidctl gc back
    recover --commit "$new" forth "$(url)/0"
    mount_at forth mnt
    has_file new
}

test_a_release_waits_for_nodes_that_are_away() {
    two_commits
    recover --commit "$old" back "$(url)/0"
    hide 5
    expect 1 '1 node is missing.*--force' liquidctl gc --release back
    unhide
    liquidctl gc back
    assert_eq "$(state_of "$new")" whole
    hide 5
    liquidctl gc --release --force back
    [[ $(state_of "$new") != whole ]]
    liquidctl gc --release back
}

with_descriptors() { (ulimit -n "$1" && exec "${@:2}" 2>&1); } # LIMIT COMMAND...

# Whatever the limit, each command either gives the right answer or names this machine's trouble.
starve_of_descriptors() { # NODE
    local limit output refused=0 short='open files|ulimit -n|unable to open'
    for ((limit = 8; ; limit += 3)); do
        if output=$(with_descriptors "$limit" liquidfsck --list-commits -o io_timeout=100ms "$1"); then
            [[ $output != *@(unavailable|unreadable|incomplete|missing)* ]] || fail "$limit: $output"
        else
            [[ $output =~ $short ]] || fail "$limit: $output"
        fi
        output=$(with_descriptors "$limit" liquidfsck --recover --rollback -o io_timeout=1s v "$1") ||
            true
        [[ $output != *"has commit"* ]] || break
        [[ $output =~ $short && ! -e v ]] || fail "$limit: $output"
        [[ $output != *'could not ask every node'* ]] || refused=$((refused + 1))
    done
    [[ $output == *"has commit $new,"* && $output != *@(Rolled|majority|incomplete)* ]] ||
        fail "$limit: $output"
    ((refused > 0)) || fail "no limit was low enough"
}

test_too_few_descriptors_are_not_taken_for_missing_nodes() {
    two_commits
    starve_of_descriptors "$(url)/0"
}

test_too_few_descriptors_are_not_taken_for_failing_disks() {
    two_commits
    starve_of_descriptors "$PWD/nodes/{0..5}"
}

test_nodes_that_refuse_are_no_reason_to_roll_back() {
    serve_faulty
    two_commits
    log=$(grep -v "$new_object" newer | head -n 1)
    log=${log##*/}
    fault nodes 403 GET "/data/${log:0:32}"
    node_files >files
    refuses_without_rollback permissions liquidfsck --recover v "$(url)/0"
    refuses_without_rollback permissions liquidfsck --recover --rollback v "$(url)/0"
    node_files | diff - files
    recover --commit "$old" v "$(url)/0"
}

test_a_full_local_disk_is_no_reason_to_roll_back() {
    small_disk small 12M
    make_volume 3
    mount_volume
    write_and_sync old
    seq -f 'mnt/%0250.0f' 300 | xargs touch
    value=$(head -c 45000 /dev/urandom | base64 -w 0)
    setfattr -n user.large -v "$value" mnt/0*
    unmount
    node_files >files
    full='full|No space'
    refuses_without_rollback "$full" liquidfsck --recover small/vol "$(url)/0"
    refuses_without_rollback "$full" liquidfsck --recover --rollback small/vol "$(url)/0"
    TMPDIR=small refuses_without_rollback "$full" liquidfsck --list-commits "$(url)/0"
    node_files | diff - files
}

# It is killed while the nodes hold up its last listing: after its claim, and before its head.
test_a_rollback_that_was_killed_can_be_run_again_or_given_up() {
    serve_faulty
    two_commits
    for way in "$new" "$old"; do
        find nodes -name 'claim-*' | sort >claims
        fault nodes hang LIST /data
        spawn killed liquidfsck --recover --commit "$old" --force "v$way" "$(url)/0"
        await has_new_claims
        stop killed
        heal nodes
        expect error 'never completed' liquidctl status "v$way"
        expect 1 "has commit $way," liquidfsck --recover --commit "$way" "v$way" "$(url)/0"
        expect 0 '' liquidfsck --deep "v$way"
    done
}

has_new_claims() { ! find nodes -name 'claim-*' | sort | cmp -s - claims; }

test_numbers_are_never_given_out_again() {
    two_commits
    mount_volume
    stat -c %i mnt/new >inodes
    unmount
    # Each writer goes back to the same commit, and the last has a recovery in between.
    for round in 1 2 3; do
        recover --commit "$old" "v$round" "$(url)/0"
        ((round < 3)) || { rm -r v3 && recover v3 "$(url)/0"; }
        mount_at "v$round" mnt
        echo "$round" >mnt/file
        stat -c %i mnt/file >>inodes
        unmount
    done
    assert_eq "$(sort -u inodes | wc -l)" 4 "distinct inode numbers"
}

test_a_drill_reads_everything_and_fences_nobody() {
    two_commits
    mount_volume
    node_files >files
    expect 0 "commit $new .*passed" liquidfsck --drill "$(url)/2"
    assert_eq "$(liquidfsck --drill --json "$(url)/2" | jq .read_bytes)" 200000
    node_files | diff - files
    write_and_sync later

    # The listings still look right.
    for file in nodes/[0-2]/*/data/"$new_object"*; do
        random_file "$file" "$(stat -c %s "$file")"
    done
    expect 4 'failed: 1 file .*/new' liquidfsck --drill "$(url)/2"
    expect 0 passed liquidfsck --drill --commit "$old" "$(url)/2"
}

live_volume_with_a_copy() { # NODE...: those are copied to ./copy
    make_volume 6 --k 2
    mount_volume
    liquidctl node add --spare mnt "$(url)/spare"
    write_and_sync early
    mkdir copy
    for node; do copy_live "nodes/$node" "copy/$node"; done
    write_and_sync late
    unmount
    node_files >files
}

test_a_recovery_on_a_copy_stays_on_it() {
    live_volume_with_a_copy {0..5}
    expect 1 'has commit.*1 other node is left out' liquidfsck --recover first "$PWD"/copy/{0..5}
    recover second "$PWD/copy/3"
    mount_at second other
    has_file early other
    test ! -e other/late
    write_and_sync drilled other
    liquidctl gc other
    unmount other
    node_files | diff - files
    liquidctl sync vol
}

test_a_recovery_on_a_partial_copy_stays_on_it() {
    live_volume_with_a_copy 0 1 2 3
    expect 8 'may be a copy' liquidfsck --recover one "$PWD/copy/0"
    recover few "$PWD"/copy/{0..2}
    recover most "$PWD"/copy/{0..3}
    liquidctl repair most || true
    expect 0 passed liquidfsck --drill "$PWD"/copy/{0..3}
    node_files | diff - files
}

test_a_node_that_was_left_out_is_not_taken_for_a_blank_one() {
    local advice
    live_volume_with_a_copy 0 1 2
    recover few "$PWD"/copy/{0..2}
    advice=$(liquidctl status few)
    [[ $advice == *'left out'*'OLD NEW'* && $advice != *@(--blank|mounted\?)* ]] || fail "$advice"
    expect 0 'left it out' liquidctl node list few
    expect 0 'nothing was replaced' liquidctl node replace --blank few
    expect 0 '' liquidctl node replace few /dev/null/left-out/4 "$PWD/fresh"
    node_files | diff - files
}

test_a_partial_copy_stays_apart_from_originals_that_were_down() {
    live_volume_with_a_copy 0 1 2
    stop nodes
    recover few "$PWD"/copy/{0..2}
    serve
    status_is '.nodes.up == 3' few
    expect 1 '' liquidctl gc few
    node_files | diff - files
}

test_a_follower_of_copies_and_originals_is_not_promoted() {
    live_volume_with_a_copy 0
    expect 0 'also used 6 nodes' liquidfsck --drill "$PWD/copy/0"
    liquidctl follow mixed "$PWD/copy/0"
    expect 1 'copies of some nodes' liquidctl promote mixed
    node_files | diff - files
    liquidctl follow alias "$PWD/nodes/0"
    expect 0 fenced liquidctl promote alias
}

test_a_node_is_not_taken_for_the_volume() {
    make_volume 3
    expect 8 'is a node' liquidfsck --recover "$PWD"/nodes/{0..2}
}

test_what_a_rollback_keeps_is_not_compacted() {
    two_commits
    recover --commit "$old" back "$(url)/0"
    mount_at back mnt
    object=$(object_of mnt/old)
    truncate -s 1000 mnt/old
    liquidctl gc mnt
    assert_eq "$(object_of mnt/old)" "$object"
    expect 0 'orphaned fragments, kept' liquidfsck mnt
    liquidctl gc --release mnt
    [[ $(object_of mnt/old) != "$object" ]]
}

test_a_second_name_or_a_moved_node_is_no_copy() {
    two_commits
    recover alias "$PWD/nodes/0"
    status_is '.nodes.up == 6' alias
    mv nodes/1 nodes/moved
    recover moved "$(url)/moved"
    status_is '.nodes.up == 6' moved
    assert_eq "$(find nodes -name 'trial*')" "" "files left by the comparison"
}

test_a_follower_is_not_promoted_over_restored_nodes() {
    make_volume 3
    cp -a nodes backup
    mount_volume
    write_and_sync file
    unmount
    liquidctl follow reader "$(url)/0"
    destroy nodes/*
    cp -a backup/* nodes
    node_files >files
    expect 1 'restored from a backup' liquidctl promote reader
    node_files | diff - files
}

run_tests "$@"
