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

test_a_handle_into_a_snapshot_lasts_as_long_as_that() {
    local file directory
    need_root "to open by handle"
    start
    mkdir mnt/dir
    echo old >mnt/dir/file
    liquidctl snapshot create mnt past
    rm -r mnt/dir
    file=$(posix handle mnt/.snapshots/past/dir/file) directory=$(posix handle mnt/.snapshots/past/dir)
    remount
    assert_eq "$(posix reopen mnt "$file")" old
    # To open a directory, the kernel must find its path, and no listing has .snapshots.
    ls mnt/.snapshots
    assert_eq "$(posix reopen mnt "$directory")" "$WORK/mnt/.snapshots/past/dir"
    liquidctl snapshot delete mnt past
    is_stale "$file"
    is_stale "$directory"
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

refused() { # COMMAND...: each is a line for the shell
    local command
    for command; do expect error 'Operation not permitted' bash -c "$command"; done
}

flags_of() { lsattr -d "$1" | cut -d' ' -f1 | tr -d -; } # FILE

# What neither flag allows, on the file mnt/file and the directory mnt/dir.
alterations_are_refused() {
    refused ': >mnt/file' 'truncate -s 1 mnt/file' 'printf x 1<>mnt/file' 'cp data mnt/file' \
        'fallocate -p -l 1 mnt/file' 'chmod 600 mnt/file' 'chown 1 mnt/file' 'touch -d @1 mnt/file' \
        'setfattr -n user.a -v b mnt/file' 'setfattr -x user.old mnt/file' 'setfacl -m u:1:r mnt/file' \
        'ln mnt/file mnt/link' 'rm mnt/file' 'mv mnt/file mnt/moved' 'mv mnt/free mnt/file' \
        'rm mnt/dir/inner' 'mv mnt/dir/inner mnt/out' 'mv mnt/free mnt/dir/inner' 'mv mnt/dir mnt/moved'
    cmp data mnt/file
}

make_flagged() { # FLAG
    need_root "to set flags"
    start -o allow_other
    random_file data 10000
    mkdir mnt/dir
    touch mnt/free mnt/dir/inner
    cp data mnt/file
    setfattr -n user.old -v value mnt/file
    chattr "+$1" mnt/file mnt/dir
}

test_an_immutable_file_never_changes() {
    local step
    make_flagged i
    for step in true remount 'unmount && recover'; do
        eval "$step"
        assert_eq "$(flags_of mnt/file) $(flags_of mnt/dir) $(flags_of mnt/free)" "i i "
        alterations_are_refused
        refused 'echo x >>mnt/file' 'touch mnt/file' 'fallocate -l 1M mnt/file' 'mkdir mnt/dir/new' \
            'ln mnt/free mnt/dir/new' 'mv mnt/free mnt/dir/new'
    done
    refused ': >>mnt/file'
    echo changed >mnt/dir/inner
    assert_eq "$(getfattr -m - mnt/file | xargs)" "# file: mnt/file user.old"
    expect 1 'not supported' setfattr -x system.liquidfs.flags mnt/free
    chattr -i mnt/file mnt/dir
    rm -r mnt/file mnt/dir
}

test_an_append_only_file_only_grows() {
    local step
    make_flagged a
    for step in true remount; do
        eval "$step"
        assert_eq "$(flags_of mnt/file)" a
        alterations_are_refused
        echo more | tee -a data >>mnt/file
        touch mnt/file "mnt/dir/$step"
    done
    refused ': <>mnt/file'
    cmp data mnt/file
}

test_a_mapping_cannot_change_an_immutable_file() {
    need_root "to set flags"
    start
    spawn holder posix hold mnt/held stored
    await grep -q stored holder.log
    echo original >mnt/file
    chattr +i mnt/held mnt/file
    expect 1 'not permitted' posix poke mnt/file altered
    await grep -qx original mnt/file
    stop holder
    remount
    assert_eq "$(cat mnt/held mnt/file)" storedoriginal
}

names_the_feature() { grep -rqa --include 'head-*' flags nodes/0; }

test_flags_are_for_root_and_are_a_feature() {
    need_root "to set flags"
    start -o allow_other
    touch mnt/file
    chown 65534 mnt/file
    expect 1 'not permitted' setpriv --reuid 65534 chattr +i mnt/file
    expect 1 'not supported' chattr +C mnt/file
    chattr -i mnt/file
    liquidctl sync mnt
    names_the_feature && fail "a head names it before its use"
    chattr +a mnt/file
    liquidctl sync mnt
    names_the_feature
}

test_an_overlay_keeps_its_changes_on_the_mount() {
    need_root "to mount an overlay"
    start
    echo text >mnt/old
    posix whiteout mnt/old mnt/new
    assert_eq "$(stat -c '%F %t:%T %a' mnt/old) $(<mnt/new)" "character special file 0:0 0 text"
    mkdir -p lower/dir merged mnt/{upper,work}
    touch lower/{renamed,removed,changed,dir/inner}
    overlay() { mount -t overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work none merged; }
    grep -qw overlay /proc/filesystems || modprobe overlay || skip "the kernel has no overlayfs"
    overlay
    mv merged/renamed merged/name
    rm -r merged/removed merged/dir
    mkdir merged/dir
    echo text >>merged/changed
    umount merged
    unmount
    recover
    overlay
    assert_eq "$(cd merged && find . | sort | xargs) $(<merged/changed)" ". ./changed ./dir ./name text"
    umount merged
    liquidfsck mnt
}

test_a_temporary_file_lasts_only_if_it_is_linked() {
    local fuse
    fuse=$(ldd "$BUILD/bin/liquidfs" | awk '/libfuse3/ { print $1 }')
    start
    if [[ $fuse == libfuse3.so.3 ]]; then # up to 3.16
        expect 1 'not supported' posix tmpfile mnt true
        return
    fi
    setfacl -d -m u:1:rw mnt
    posix tmpfile mnt 'echo kept >&9; liquidctl sync mnt; ls -A mnt >listing; ln -L /dev/fd/9 mnt/kept'
    posix tmpfile mnt 'echo dropped >&9'
    [[ ! -s listing ]]
    await status_is '.inodes == 2'
    unmount
    recover
    assert_eq "$(ls -A mnt) $(stat -c %h mnt/kept) $(<mnt/kept)" "kept 1 kept"
    expect 0 'user:1:rw' getfacl -n mnt/kept
    liquidfsck mnt
}

run_tests "$@"
