#!/usr/bin/env bash
# The daemon's life: the mount command, its options, and every way in which a mount ends.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

prepare() {
    need_fuse
    make_volume 3 "$@"
    mkdir mnt
}

# A daemon in the background is the process that holds its volume's lock.
adopt_daemon() { # [VOLUME]
    adopt mnt "$(lslocks -nro PID,INODE,TYPE |
        awk -v inode="$(stat -c %i "${1:-vol}")" '$2 == inode && $3 == "FLOCK" { print $1 }')"
}

mount_options() { findmnt -no OPTIONS "$WORK/mnt"; }

test_the_command_returns_once_the_mount_works() {
    local odd=$'a vol,"ume\\\n'x
    prepare
    mv vol "$odd"
    assert_eq "$(liquidfs "$odd" mnt/ 2>&1)" "" "what it prints"
    adopt_daemon "$odd"
    echo data >mnt/file
    assert_eq "$(findmnt -Jo FSTYPE,SOURCE "$WORK/mnt" | jq -r '.filesystems[0] | .fstype, .source')" \
        "fuse.liquidfs"$'\n'"$WORK/$odd"
    unmount
    expect error '' is_mounted
}

test_a_mistake_is_named_and_mounts_nothing() {
    prepare
    touch file
    expect 2 'VOLUME and a MOUNTPOINT' liquidfs vol
    expect 2 'did you mean allow_other' liquidfs -o allow_others vol mnt
    expect 2 'did you mean cache_size' liquidfs -o cach_size=1GiB vol mnt
    expect 2 'option uid; see' liquidfs -o uid=1000 vol mnt
    expect 1 'none is mounted on it' liquidfs mnt vol
    expect 2 'cache_size' liquidfs -o cache_size=lots vol mnt
    expect 2 'liquidctl set' liquidfs -o remount,ro vol mnt
    expect 1 'no volume at absent' liquidfs absent mnt
    expect 1 'absent does not exist' liquidfs vol absent
    expect 1 'not a directory' liquidfs vol file
    expect 1 'would hide the volume' liquidfs vol .
    expect 1 '' grep "$WORK" /proc/mounts
}

test_a_wrong_key_is_refused() {
    (umask 077 && random_file key 32 && random_file other 32)
    prepare --key-file key
    expect 1 'key' liquidfs -o key_file=other vol mnt
    expect error '' is_mounted
    mv key 'moved, "key"'
    mount_volume --key-file 'moved, "key"'
}

test_a_missing_device_is_explained() {
    need_root "to hide /dev/fuse"
    prepare
    expect 1 '/dev/fuse is missing.*modprobe' \
        unshare --mount sh -c 'mount -t tmpfs none /dev && liquidfs vol mnt'
}

test_a_second_mount_is_refused() {
    prepare
    mkdir other
    mount_volume
    expect 1 "already mounted on $WORK/mnt" liquidfs vol other
    expect 1 "already mounted on $WORK/mnt" liquidfs vol mnt
    echo data >mnt/file
}

test_it_takes_the_options_of_fstab() {
    prepare
    ln -s "$BUILD/bin/liquidfs" mount.liquidfs
    ./mount.liquidfs vol mnt -f -o defaults
    expect error '' is_mounted
    ./mount.liquidfs vol mnt -s -n -v -t liquidfs -o \
        'rw,noexec,_netdev,nofail,user,relatime,x-systemd.automount,odd,health_command="echo a,b"'
    adopt_daemon
    expect 0 '^rw,nosuid,nodev,noexec' mount_options
    expect 0 'echo a,b' liquidctl get mnt health_command
    echo data >mnt/file
    remount -o ro
    assert_eq "$(<mnt/file)" data
    expect error 'Read-only' touch mnt/file
}

test_the_same_command_works_after_a_crash() {
    prepare
    mount_volume
    echo data >mnt/synced
    mkdir mnt/dir
    sync mnt/synced mnt
    signal KILL mnt
    liquidfs vol mnt/
    adopt_daemon
    assert_eq "$(grep -c "$WORK/mnt" /proc/mounts) $(echo mnt/*) $(<mnt/synced)" \
        "1 mnt/dir mnt/synced data"
}

test_o_sync_and_msync_survive_a_crash() {
    local flag
    prepare
    mount_volume
    for flag in sync dsync; do
        echo "$flag" | dd of="mnt/$flag" oflag="$flag" status=none
        drop_mount
        mount_volume
        assert_eq "$(<"mnt/$flag")" "$flag"
    done
    spawn holder posix msync mnt/mapped stored
    await grep -q stored holder.log
    drop_mount
    mount_volume
    assert_eq "$(<mnt/mapped)" stored
}

test_a_plain_unmount_reaches_the_nodes_and_the_next_mount_waits() {
    prepare
    mount_volume
    random_file mnt/file 2M content
    signal STOP nodes
    fusermount3 -u mnt
    spawn next liquidfs -f vol mnt
    await grep -q 'waiting for another process' next.log
    signal CONT nodes
    await is_mounted
    await ended mnt
    assert_eq "$(status .staged_bytes)" 0
    random_file expected 2M content
    cmp expected mnt/file
}

test_a_signal_saves_even_what_is_only_mapped() {
    prepare
    mount_volume
    spawn holder posix hold mnt/file 'in memory'
    await grep -q stored holder.log
    stop mnt TERM
    expect error '' is_mounted
    rm -r vol
    expect 1 '' liquidfsck --recover vol "$(url)/0"
    mount_volume
    assert_eq "$(<mnt/file)" 'in memory'
}

test_it_starts_and_ends_while_the_nodes_are_down() {
    prepare
    stop nodes
    mount_volume -o io_timeout=1s
    echo data >mnt/file
    stop mnt TERM
    expect 0 "5 (B|bytes) still staged.*liquidctl sync" cat mnt.log
    serve
    mount_volume
    remount
    assert_eq "$(<mnt/file)" data
}

test_a_signal_ends_a_daemon_that_inherits_all_signals_blocked() {
    prepare
    spawn mnt env --block-signal liquidfs -f vol mnt
    await answers_or_ended mnt
    echo data >mnt/file
    stop mnt TERM
    assert_eq "$(status .staged_bytes)" 0
}

test_fsync_can_wait_for_the_nodes() {
    prepare
    mount_volume -o fsync=cluster
    echo data | dd of=mnt/file conv=fsync status=none
    assert_eq "$(status .staged_bytes)" 0
    liquidctl set mnt io_timeout=1s
    stop nodes
    expect error 'Input/output error' dd of=mnt/other conv=fsync <<<data
}

test_fsync_of_a_large_file_does_not_depend_on_nodes_that_share_the_disk() {
    prepare
    mount_volume -o io_timeout=1h,object_size=32MiB
    liquidctl status mnt >/dev/null
    random_file file 17M
    signal STOP nodes
    dd if=file of=mnt/file bs=1M conv=fsync status=none
    stop mnt KILL
    signal CONT nodes
    mount_volume
    cmp file mnt/file
}

run_tests "$@"
