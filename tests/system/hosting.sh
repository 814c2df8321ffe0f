#!/usr/bin/env bash
# What file servers and containers ask of the filesystem below them.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

start() { make_volume 3 && mount_volume "$@"; } # [OPTION]...
is_stale() { expect 1 'Stale file handle' posix reopen "${2:-mnt}" "$1"; } # HANDLE [MOUNTPOINT]

# Only this mount's cache is dropped.
evict() { mount -i -o remount "$WORK/mnt"; }

recover() {
    destroy vol
    expect 1 '' liquidfsck --recover vol "$(url)/{0..2}"
    mount_volume
}

test_handles_outlive_eviction_a_remount_and_a_recovery() {
    local file directory gone step
    need_root "to open by handle"
    start
    mkdir -p mnt/a/b/c
    echo kept >mnt/a/b/file
    echo gone >mnt/gone
    file=$(posix handle mnt/a/b/file) directory=$(posix handle mnt/a/b/c) gone=$(posix handle mnt/gone)
    rm mnt/gone
    mv mnt/a/b mnt/moved
    for step in evict remount 'unmount && recover'; do
        eval "$step"
        assert_eq "$(posix reopen mnt "$file")" kept "after $step"
        assert_eq "$(posix reopen mnt "$directory")" "$WORK/mnt/moved/c" "after $step"
        is_stale "$gone"
    done
    rm -r mnt/moved
    is_stale "$file"
    is_stale "$directory"
}

test_a_handle_works_on_a_follower() {
    local file
    need_root "to open by handle"
    start
    echo kept >mnt/file
    file=$(posix handle mnt/file)
    liquidctl sync mnt
    liquidctl follow copy "$(url)/{0..2}"
    mount_at copy follower
    assert_eq "$(posix reopen follower "$file")" kept
    rm mnt/file
    liquidctl sync mnt
    await eval "! posix reopen follower $file"
    is_stale "$file" follower
}

test_a_handle_of_an_orphan_is_stale_after_a_crash() {
    local file
    need_root "to open by handle"
    start
    exec 3>mnt/file
    file=$(posix handle mnt/file)
    rm mnt/file
    sync mnt
    drop_mount
    exec 3>&-
    mount_volume -o ro
    is_stale "$file"
}

test_a_number_that_a_crash_lost_is_not_given_out_again() {
    local round highest=0
    make_volume 3
    for round in 1 2 3; do
        mount_volume
        touch "mnt/$round"-{first,last}
        assert_ge "$(stat -c %i "mnt/$round-first")" $((highest + 1)) "the first number of round $round"
        highest=$(stat -c %i "mnt/$round-last")
        drop_mount
    done
    mount_volume
    touch mnt/before
    remount
    touch mnt/after
    assert_eq "$(stat -c %i mnt/after)" $(($(stat -c %i mnt/before) + 1)) "the number after a clean end"
}

test_closesync_puts_a_closed_file_on_the_nodes() {
    start -o closesync,fsync=cluster,commit_interval=1h
    echo created >mnt/file
    echo reopened >>mnt/file
    drop_mount
    recover
    assert_eq "$(xargs <mnt/file)" "created reopened"
}

test_closesync_reports_a_failure_and_spares_readers() {
    start -o closesync,fsync=cluster,io_timeout=1s
    echo old >mnt/old
    stop nodes
    expect 1 'failed to close.*Input/output error' cp /etc/passwd mnt/new
    cmp /etc/passwd mnt/new
    cp mnt/new copy
    expect 2 'did you mean closesync' liquidfs -o close_sync vol mnt
}

run_tests "$@"
