#!/usr/bin/env bash
# A staged copy goes only when the nodes have a better one.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"

uploaded() { status_is ".objects.total >= $1"; } # OBJECTS

take_over_and_delete_orphans() {
    expect 1 commit liquidfsck --recover successor "$(url)/0"
    liquidctl gc successor
    assert_le "$(raw_bytes)" 200000 "what is left on the nodes"
}

test_a_state_directory_that_was_taken_over_reads_what_no_commit_names() {
    make_volume 3 --set object_size=256KiB --set commit_interval=1h
    mount_volume
    random_file file 1100K
    cp file mnt/
    await uploaded 5
    sync mnt/file
    drop_mount
    take_over_and_delete_orphans
    mount_volume
    cmp file mnt/file
}

test_fsynced_data_outlives_a_power_cut_and_a_takeover() {
    loop_disk local 96M
    serve
    mkfs.liquidfs --set object_size=256KiB --set commit_interval=1h local/vol "$(url)/{0..2}"
    ln -s local/vol vol
    mount_volume
    random_file file 1100K
    cp file mnt/
    await uploaded 5
    sync mnt/file
    power-cut local "$(pid_of mnt)"
    drop_mount
    power_on local
    take_over_and_delete_orphans
    mount_volume
    cmp file mnt/file
}

test_a_stream_does_not_wait_for_commit_interval() {
    make_volume 3 --set object_size=256KiB --set staging_size=2MiB --set commit_interval=1h
    mount_volume
    random_file file 8M
    timeout 120 cp file mnt/
    assert_le "$(disk_bytes vol/staging)" $((2200 << 10)) "the staging area"
    remount
    cmp file mnt/file
}

database_has() { # NAME
    cat vol/meta.db vol/meta.db-wal | grep -ac "$1"
}

# The fixed time is the promise that is tested.
test_a_change_is_durable_within_seconds_beside_a_large_write() {
    make_volume 3 --set commit_interval=1h
    mount_volume
    head -c 20M /dev/zero >mnt/large
    spawn writer bash -c 'while echo more >>mnt/large; do sleep 0.2; done'
    mkdir mnt/promised
    AWAIT_LIMIT_S=20 await database_has promised
    # The flush that wrote the name holds writes up until it has ended.
    echo more >>mnt/large
    drop_mount
    stop writer
    mount_volume
    test -d mnt/promised
}

test_a_staged_file_that_was_away_for_a_while_is_used_again() {
    make_volume 3 --set commit_interval=1h
    mount_volume
    random_file file 300K
    cp file mnt/
    sync mnt/file
    drop_mount
    mkdir away
    mv vol/staging/* away
    mount_volume
    expect 1 'is damaged; if its disk can be mended, do that first' liquidctl sync mnt
    mv away/* vol/staging
    liquidctl sync mnt
    remount
    cmp file mnt/file
}

test_a_staged_file_that_cannot_be_opened_is_not_called_damaged() {
    local staged
    make_volume 3 --set commit_interval=1h
    mount_volume
    echo data >mnt/file
    sync mnt/file
    drop_mount
    staged=$(echo vol/staging/*)
    mv "$staged" away
    ln -s "$WORK/$staged" "$staged"
    expect 8 'cannot open .*staging.*symbolic links' liquidfsck -n vol
}

test_a_step_of_the_clock_is_no_settle_time() {
    need_program faketime
    serve_nginx nodes
    mkfs.liquidfs --set settle_time=1h vol "$(url)/{0..2}"
    mount_volume
    fill_volume
    unmount
    ls vol/staging >before
    test -s before
    # The sanitizers cannot be combined with a preloaded library.
    for _ in 1 2; do
        DONT_FAKE_MONOTONIC=1 faketime -f +2d "$ROOT/build/bin/liquidctl" sync vol
        diff before <(ls vol/staging)
    done
}

run_tests "$@"
