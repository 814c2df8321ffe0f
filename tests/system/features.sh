#!/usr/bin/env bash
# A head names the features that the volume has used, and has version 1 until there is one.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

byte_at() { echo $(($(od -An -tu1 -j "$1" -N1 "$2"))); } # OFFSET FILE
newest_head() { find nodes/1 -name 'head-*' | sort | tail -n 1; }
head_version() { byte_at 4 "$(newest_head)"; }
node_digests() { find nodes -type f -print0 | sort -z | xargs -0 md5sum; }

commit_file() { # VOLUME NAME
    mount_at "$1" mnt
    echo "$2" >"mnt/$2"
    unmount
}

test_a_feature_is_named_from_its_first_use_and_for_good() {
    head -c 32 /dev/urandom >key
    make_volume 6 --key-file key
    commit_file vol before
    assert_eq "$(head_version)" 1
    liquidctl follow --key-file key -o follow_interval=50ms reader "$(url)/1"
    mount_at reader seen

    liquidctl snapshot create vol
    commit_file vol after
    assert_eq "$(head_version)" 2
    await test -e seen/after
    unmount seen
    liquidctl gc vol # replaces the log with a checkpoint
    assert_eq "$(head_version)" 2

    expect 1 'now the writer' liquidfsck --recover --key-file key new "$(url)/1"
    commit_file new recovered
    assert_eq "$(head_version)" 2
    expect 1 'now the writer' liquidfsck --recover --key-file key last "$(url)/1"
    mount_at last mnt
    assert_eq "$(cat mnt/{before,after,recovered} | xargs)" "before after recovered"
}

test_an_unknown_feature_is_refused_by_name_although_older_heads_remain() {
    local refusal="uses the feature 'tnapshots', which this liquidfs lacks" file
    make_volume 6
    commit_file vol before
    liquidctl follow -o follow_interval=50ms reader "$(url)/1"
    cp -a nodes older
    cp -a vol old-copy
    liquidctl snapshot create vol
    commit_file vol after
    cp -an older/. nodes
    for file in nodes/*/*/head-*; do
        [[ $(byte_at 4 "$file") == 1 ]] || bump-version 63 "$file" # the name's first letter
    done
    node_digests >digests

    expect 8 "$refusal" liquidfsck --recover new "$(url)/1"
    expect 8 "$refusal" liquidfsck --recover --rollback new "$(url)/1"
    expect 1 "$refusal" liquidctl follow new "$(url)/1"
    expect error "$refusal|stale" liquidctl repair old-copy
    mount_at reader seen
    await grep -q "$refusal" seen.log
    assert_eq "$(ls seen)" before
    node_digests | diff digests -
}

run_tests "$@"
