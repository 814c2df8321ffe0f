#!/usr/bin/env bash
# liquidfs under mount(8), umount(8), fsck(8), fstab and syslog.
# shellcheck source=tests/support/system.sh
source "$(dirname "$0")/../support/system.sh"

prepare() { # [MKFS-OPTION]...
    private_system /usr/local
    ln -sf "$BUILD/bin/liquidfs" /sbin/mount.liquidfs
    ln -sf "$BUILD/bin/liquidfsck" /sbin/fsck.liquidfs
    cp "$ROOT/dist/umount.fuse.liquidfs" /sbin/
    make_volume 6 --set commit_interval=1h "$@"
    mkdir mnt
    random_file data 1M
}

system_mount() { # [MOUNT-ARGUMENT]...
    mount -t liquidfs "$@" "$WORK/vol" "$WORK/mnt"
    adopt_daemon
}

write_fstab() { echo "$WORK/vol $WORK/mnt liquidfs $1 0 2" >fstab; } # OPTIONS

the_nodes_alone_have_the_data() {
    expect 1 '' liquidfsck --recover recovered "$(url)/0"
    mount_at recovered again
    cmp data again/data
    unmount again
}

test_umount_returns_once_the_nodes_have_everything() {
    prepare
    system_mount
    assert_eq "$(findmnt -no FSTYPE,SOURCE "$WORK/mnt")" "fuse.liquidfs $WORK/vol"
    cp data mnt/
    umount mnt
    flock --nonblock vol true || fail "umount did not wait for the daemon"
    the_nodes_alone_have_the_data
}

test_umount_of_a_busy_mount_fails_and_a_lazy_one_does_not_wait() {
    prepare
    system_mount
    cp data mnt/
    exec 3<mnt/data
    expect 32 busy umount mnt
    mkdir bound
    mount --bind mnt bound
    expect 0 '^$' umount bound
    expect 0 '^$' umount -l mnt
    cmp data - <&3
    exec 3<&-
    await ended daemon
    the_nodes_alone_have_the_data
}

test_fstab_takes_generic_options_and_settings() {
    local options
    prepare
    write_fstab defaults,_netdev,nofail,noatime,nosuid,nodev,noexec,allow_other,x-systemd.after=a.service,comment=b,lost_after=2h
    mount -T fstab -a
    adopt_daemon
    options=$(findmnt -no OPTIONS "$WORK/mnt")
    [[ $options == rw,nosuid,nodev,noexec,*allow_other* ]] || fail "options: $options"
    expect 0 2h liquidctl get mnt lost_after
    expect 0 'already mounted' mount -T fstab -av
    cp data mnt/
    umount mnt

    mount -T fstab -o ro mnt
    adopt_daemon
    cmp data mnt/data
    expect 1 'Read-only' touch mnt/new
    umount mnt
}

test_mount_reports_mistakes_and_can_pretend() {
    prepare
    expect error 'did you mean lost_after' mount -t liquidfs -o lost_aftr=1h vol mnt
    expect error "nowhere" mount -t liquidfs nowhere mnt
    mount -f -t liquidfs vol mnt
    ! is_mounted || fail "something was mounted"
}

test_fsck_finds_the_helper_and_at_boot_asks_no_node() {
    prepare
    system_mount
    cp data mnt/
    umount mnt
    expect 0 'Checked [0-9]+ object' fsck -t liquidfs "$WORK/vol"
    stop nodes
    expect error '' fsck -t liquidfs "$WORK/vol"
    write_fstab defaults
    FSTAB_FILE=fstab expect 0 'not the nodes' fsck -a -T -M "$WORK/vol"
    FSTAB_FILE=fstab expect 0 'not the nodes' fsck -A -a -T
}

test_a_mount_works_before_its_nodes_do() {
    prepare --set probe_interval=200ms
    system_mount
    cp data mnt/old
    umount mnt
    stop nodes

    write_fstab _netdev,nofail
    mount -T fstab -a
    adopt_daemon
    assert_eq "$(stat -c %s mnt/old)" 1048576
    expect error 'Input/output error' cmp data mnt/old
    cp data mnt/
    serve
    await cmp data mnt/old
    await liquidctl sync mnt
    umount mnt
    the_nodes_alone_have_the_data
}

test_sigterm_unmounts_and_syncs_even_a_file_that_is_open() {
    prepare
    system_mount
    exec 3>mnt/data
    cat data >&3
    stop daemon TERM
    ! is_mounted || fail "still mounted"
    the_nodes_alone_have_the_data
}

ends_without_nodes() { # COMMAND...
    prepare
    private_syslog
    system_mount -o io_timeout=1s
    stop nodes
    cp data mnt/
    "$@"
    await logged "1(\.0+)? MiB still staged, are in $WORK/vol .*liquidctl sync"
    await ended daemon
    serve
    liquidctl sync vol
    the_nodes_alone_have_the_data
}

test_umount_without_nodes_says_what_is_staged_and_keeps_it() { ends_without_nodes umount mnt; }
test_sigterm_without_nodes_says_what_is_staged_and_keeps_it() { ends_without_nodes signal TERM daemon; }

test_in_the_background_it_logs_to_syslog_and_repeats_no_error() {
    prepare
    private_syslog
    system_mount
    cp data mnt/
    umount mnt
    system_mount -o io_timeout=1s &>terminal
    await logged "^<30>.* mount.liquidfs\[$(pid_of daemon)\]: mounted $WORK/vol on $WORK/mnt"
    stop nodes
    for _ in 1 2 3; do expect error 'Input/output error' dd if=mnt/data of=/dev/null count=1; done
    serve
    umount mnt
    logger --socket-errors=on 'the end'
    await logged 'the end'

    logged '^<2[78]>' | cut -d: -f4- >errors
    grep -q read errors || fail "the failed reads were not logged: $(<errors)"
    assert_eq "$(sort errors | uniq -d)" '' "repeated messages"
    assert_eq "$(<terminal)" '' "the terminal"
}

run_tests "$@"
