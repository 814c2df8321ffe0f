#!/usr/bin/env bash
# Trouble with the disk of the state directory. Each program names the cause, advises nothing that
# would give the directory up, and finds it whole afterwards.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"

# ./disk/vol has a file that is fsynced but not on the nodes, which any rash remedy would lose.
volume_with_a_staged_file() {
    need_root "to mount a small disk"
    mkdir real disk
    mount -t tmpfs -o size=48M,nr_inodes=64 tmpfs real || skip "cannot mount a tmpfs"
    mount --bind real disk
    stage_a_file
}

stage_a_file() {
    serve
    mkfs.liquidfs disk/vol "$(url)/{0..3}" >mkfs.log
    mount_at disk/vol mnt -o commit_interval=1h
    random_file file 100K
    dd if=file of=mnt/file conv=fsync status=none
}

says() { # PATTERN COMMAND...: it fails, names the cause, and advises nothing rash
    local output
    ! output=$("${@:2}" 2>&1) || fail "'${*:2}' succeeded"
    [[ $output =~ $1 && ! $output =~ --recover|mkfs.liquidfs\ makes|damaged|rollback ]] ||
        fail "'${*:2}' said: $output"
}

every_program_says() { # PATTERN VOLUME [COMMAND-PREFIX]...
    says "$1" "${@:3}" liquidctl status "$2"
    says "$1" "${@:3}" liquidctl sync "$2"
    says "$1" "${@:3}" liquidfsck "$2"
    says "$1" "${@:3}" liquidfsck -y "$2"
}

is_at_risk() { # CAUSE REMEDY
    status_is ".health == \"at-risk\" and (.summary | test(\"$1\")) and (.action | test(\"$2\"))" mnt
}

nothing_is_lost() {
    is_mounted || mount_at disk/vol mnt
    liquidctl sync mnt
    cmp file mnt/file
    await status_is '.health == "ok"' mnt
    expect 0 '' liquidfsck --deep mnt
}

use_up_inodes() { mkdir disk/other && ! touch disk/other/{1..64} 2>/dev/null; }

test_a_read_only_disk() {
    local said='disk that holds .* is read-only; .*remount it'
    volume_with_a_staged_file
    drop_mount
    mount -o remount,bind,ro disk
    says "$said" liquidfs -f disk/vol mnt
    says "$said" liquidctl sync disk/vol
    says "$said" liquidfsck disk/vol
    says "$said" mkfs.liquidfs disk/new "$(url)/new{0..3}"
    says "$said" liquidctl follow disk/new "$(url)/0"
    mount -o remount,bind,rw disk
    nothing_is_lost
}

test_a_filesystem_that_turns_read_only_after_an_error() {
    local trigger
    loop_disk disk 64M
    mount -o remount,errors=remount-ro disk
    trigger=/sys/fs/ext4/$(basename "$(findmnt -no SOURCE "$WORK/disk")")/trigger_fs_error
    [[ -w $trigger ]] || skip "the kernel cannot feign an error of ext4"
    stage_a_file
    echo test >"$trigger"
    # If the daemon has tried to write meanwhile, status fails, with the same words.
    expect 0 'is read-only.*dmesg' sh -c 'liquidctl status --json mnt || true'
    expect 1 '' dd if=file of=mnt/more conv=fsync
    says 'is read-only' liquidctl sync mnt
    drop_mount
    says 'is read-only' liquidctl sync disk/vol
    says 'is read-only' liquidfs -f disk/vol mnt
    power_on disk
    nothing_is_lost
}

test_a_full_disk() {
    volume_with_a_staged_file
    expect 1 'No space' dd if=/dev/zero of=disk/other bs=1M
    is_at_risk 'is full' 'delete other'
    says 'is full; delete other' mkfs.liquidfs disk/new "$(url)/new{0..3}"
    drop_mount
    assert_eq "$(status .health disk/vol)" at-risk
    rm disk/other
    nothing_is_lost
}

test_a_disk_with_room_for_the_database_but_not_for_data() {
    volume_with_a_staged_file
    liquidctl sync mnt
    expect 1 'No space' dd if=/dev/zero of=disk/other bs=1M
    truncate -s -4M disk/other
    expect 1 'No space' dd if=/dev/zero of=mnt/more bs=1M count=2
    is_at_risk 'is full' 'delete other'
    rm disk/other
    nothing_is_lost
}

test_a_disk_without_inodes() {
    volume_with_a_staged_file
    use_up_inodes
    is_at_risk 'out of inodes' 'delete other'
    says 'out of inodes' liquidctl sync mnt
    rm -r disk/other
    nothing_is_lost
    unmount
    use_up_inodes
    every_program_says 'out of inodes' disk/vol
    says 'out of inodes' liquidfs -f disk/vol mnt
    says 'out of inodes' mkfs.liquidfs disk/new "$(url)/new{0..3}"
    rm -r disk/other
    nothing_is_lost
}

test_a_state_directory_of_another_user() {
    local stranger=(setpriv --reuid 65534 --regid 65534 --clear-groups env "PATH=$WORK/bin")
    volume_with_a_staged_file
    drop_mount
    mkdir bin
    cp "$BUILD"/bin/liquid{ctl,fsck} bin
    every_program_says 'permission denied: .*/vol belongs to user 0' disk/vol "${stranger[@]}"
    chown 65534 disk/vol disk/vol/meta.db
    every_program_says 'permission denied: .*-wal belongs to user 0' disk/vol "${stranger[@]}"
    chown 65534 disk/vol/*
    chown 0 disk/vol/staging
    says 'permission denied: .*/staging belongs to user 0' "${stranger[@]}" liquidctl sync disk/vol
    expect 0 'at-risk.*/staging.belongs' "${stranger[@]}" liquidctl status --json disk/vol
    says 'permission denied' "${stranger[@]}" liquidfsck -y disk/vol
    nothing_is_lost
}

test_a_disk_that_is_not_mounted() {
    local dir
    volume_with_a_staged_file
    drop_mount
    umount disk
    for dir in disk/vol disk; do
        every_program_says 'that its disk is mounted' $dir
        says 'that its disk is mounted' liquidfs -f $dir mnt
    done
    expect 1 'that its disk is mounted' mkfs.liquidfs disk/vol "$(url)/{0..3}"
    assert_eq "$(ls -A disk)" ''
    mount --bind real disk
    nothing_is_lost
}

test_a_disk_that_is_unmounted_beneath_the_daemon() {
    volume_with_a_staged_file
    drop_mount
    mount_at disk/vol mnt -o commit_interval=1h
    umount -l disk
    expect 0 'at-risk.*no longer where it was' liquidctl status real/vol
    says 'that its disk is mounted' liquidctl status mnt
    liquidctl sync real/vol || true
    mount --bind real disk
    nothing_is_lost
}

run_tests "$@"
