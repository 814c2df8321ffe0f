#!/usr/bin/env bash
# What programs expect of a local disk, call by call.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

start() { make_volume 6 && mount_volume "$@"; } # [OPTION]...
as_nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
nodes_hold_at_most() { liquidctl gc mnt && (($(raw_bytes) <= $1)); }
repeat() { head -c "$1" /dev/zero | tr '\0' x; } # COUNT

test_an_open_file_outlives_its_name() {
    local name
    start
    for name in unlinked replaced; do random_file "mnt/$name" 2M content; done
    random_file expected 2M content
    liquidctl sync mnt
    exec 3<>mnt/unlinked 4<>mnt/replaced
    rm mnt/unlinked
    echo other >mnt/other
    mv mnt/other mnt/replaced
    liquidctl gc mnt 3>&- 4>&-
    for name in /dev/fd/3 /dev/fd/4; do
        dd if="$name" iflag=direct bs=1M status=none | cmp - expected
        echo more >>"$name"
        assert_eq "$(tail -c 5 "$name")" more
        truncate -s 1M "$name"
        chmod 640 "$name"
        assert_eq "$(stat -Lc '%s %a %h' "$name")" "1048576 640 0"
    done
    exec 3>&-
    await nodes_hold_at_most $((2 << 20))
    assert_ge "$(raw_bytes)" $((1 << 20)) "bytes kept for the file that is still open"
    stop mnt
    exec 4>&-
    mount_volume
    nodes_hold_at_most $((256 << 10))
    assert_eq "$(cat mnt/*)" other
}

test_a_sparse_terabyte_costs_its_data() {
    local middle=$((1 << 39)) name
    start
    random_file data 1M
    truncate -s 1T mnt/sparse
    dd if=data of=mnt/sparse bs=1M seek=$((middle >> 20)) conv=notrunc status=none
    liquidctl sync mnt
    assert_le "$(raw_bytes)" $((2 << 20)) "bytes on the nodes"
    destroy nodes/1/*
    liquidctl node replace mnt "$(url)/1"
    liquidctl repair mnt
    remount
    assert_le "$(raw_bytes)" $((2 << 20)) "bytes on the nodes after a repair"
    cp mnt/sparse mnt/copy
    for name in mnt/sparse mnt/copy; do
        assert_eq "$(stat -c %s "$name") $(du -k "$name" | cut -f1)" "$((1 << 40)) 1024"
        assert_eq "$(posix regions "$name")" "$middle-$((middle + (1 << 20)))"
        cmp -i "$middle:0" -n 1M "$name" data
        cmp -i "$((middle - (1 << 20))):0" -n 1M "$name" /dev/zero
    done
}

test_holes_are_made_and_found() {
    start
    random_file mnt/file 100000
    fallocate --punch-hole -o 1000 -l 9000 mnt/file
    fallocate --zero-range -o 90000 -l 20000 mnt/file
    fallocate --keep-size -l 1M mnt/file
    assert_eq "$(stat -c %s mnt/file)" 110000
    assert_eq "$(posix regions mnt/file | xargs)" "0-1000 10000-90000"
    cmp -i 90000:0 -n 20000 mnt/file /dev/zero
    expect error "not supported" fallocate --collapse-range -o 0 -l 4096 mnt/file
    expect error "No space left" fallocate -l 1E mnt/file
    posix mapped mnt/mapped
}

test_a_copy_takes_no_space_and_goes_its_own_way() {
    local before
    start
    random_file original 4M
    cp original mnt/a
    liquidctl sync mnt
    before=$(raw_bytes)
    cp mnt/a mnt/b
    liquidctl sync mnt
    assert_le "$(raw_bytes)" $((before + (64 << 10))) "bytes on the nodes"
    cp original changed
    tee -a changed >>mnt/b <<<appended
    truncate -s 1M original mnt/a
    liquidctl gc mnt
    remount
    cmp original mnt/a
    cmp changed mnt/b
}

test_entries_are_unlinked_while_they_are_listed() {
    start
    mkdir mnt/dir
    posix drain mnt/dir 100000
    rmdir mnt/dir
}

test_a_file_takes_so_many_links() {
    start
    touch mnt/file
    assert_eq "$(posix links mnt/file)" "65000 Too many links"
}

test_special_files_keep_their_kind_and_numbers() {
    need_root "to make device nodes"
    start
    mkfifo mnt/fifo
    posix socket mnt/socket
    mknod mnt/block b 259 70000
    mknod mnt/character c 1 3
    remount
    assert_eq "$(stat -c '%F %Hr:%Lr' mnt/* | paste -sd,)" \
        'block special file 259:70000,character special file 1:3,fifo 0:0,socket 0:0'
}

test_locks_exclude_each_other() {
    start
    posix locks mnt/file
    expect 9 '' flock mnt/file flock --nonblock --conflict-exit-code 9 mnt/file true
    flock --nonblock mnt/file true
}

test_reading_changes_nothing() {
    local before
    start
    mkdir mnt/dir
    random_file mnt/dir/file 1M
    touch -d 2001-01-01 mnt/dir/file mnt/dir
    remount
    before=$(stat -c '%i %x %y %z' mnt/dir mnt/dir/file && find nodes -type f | sort)
    tar -c mnt/dir | wc -c
    remount
    assert_eq "$(stat -c '%i %x %y %z' mnt/dir mnt/dir/file && find nodes -type f | sort)" "$before"
}

test_limits_give_the_errors_of_ext4() {
    local i
    start
    touch "mnt/$(repeat 255)" mnt/file
    expect error "File name too long" touch "mnt/$(repeat 256)"
    expect error "File name too long" mv mnt/file "mnt/$(repeat 256)"
    ln -s "$(repeat 4095)" mnt/link
    assert_eq "$(readlink mnt/link)" "$(repeat 4095)"
    expect error "File name too long" ln -s "$(repeat 4096)" mnt/longer
    setfattr -n "user.$(repeat 250)" -v "$(repeat 65536)" mnt/file
    assert_eq "$(getfattr --only-values -n "user.$(repeat 250)" mnt/file | wc -c)" 65536
    expect error "out of range" setfattr -n "user.$(repeat 251)" mnt/file
    expect error "too long" setfattr -n user.big -v "$(repeat 65537)" mnt/file
    expect error "not supported" setfattr -n other.name mnt/file
    { echo "# file: mnt/file" && for i in {100..400}; do printf 'user.%0250d=""\n' "$i"; done; } >list
    expect error "No space left" setfattr --restore list
    getfattr -m - mnt/file >/dev/null
    truncate -s $(((1 << 63) - 2)) mnt/huge
    echo -n x >>mnt/huge
    expect error "File too large" bash -c 'echo >>mnt/huge'
    remount
    assert_eq "$(stat -c %s mnt/huge)" $(((1 << 63) - 1))
}

test_another_user_gets_only_what_the_modes_allow() {
    need_root "to act as another user"
    start -o allow_other
    install -m 600 <(echo secret) mnt/private
    install -m 644 <(echo public) mnt/public
    install -d -m 700 mnt/closed
    install -d -m 1777 mnt/shared
    touch mnt/closed/file mnt/shared/mine
    setfattr -n trusted.note -v secret mnt/public
    cat mnt/private mnt/closed/file >/dev/null
    assert_eq "$(as_nobody cat mnt/public)" public
    assert_eq "$(as_nobody getfattr -m - mnt/public)" ""
    expect error denied as_nobody cat mnt/private
    expect error denied as_nobody cat mnt/closed/file
    expect error denied as_nobody ls mnt/closed
    expect error denied as_nobody touch mnt/new
    expect error denied as_nobody truncate -s 0 mnt/public
    expect error "not permitted" as_nobody chmod 666 mnt/public
    expect error "not permitted" as_nobody rm -f mnt/shared/mine
    expect error denied as_nobody ls vol

    # The build directory may itself be closed to that user.
    cp "$BUILD/bin/liquidctl" .
    expect error denied as_nobody ./liquidctl set mnt cache_size=8MiB
    expect error denied as_nobody ./liquidctl info mnt/public
    chmod -R a+rwX vol
    expect error '' as_nobody ./liquidctl set mnt cache_size=8MiB
    expect 0 128 liquidctl get mnt cache_size
}

test_acls_are_enforced_and_inherited() {
    need_root "to act as another user"
    start -o allow_other
    install -d -m 700 mnt/dir
    setfacl -m u:65534:rx -m d:u:65534:rx mnt/dir
    (umask 077 && mkdir mnt/dir/sub && echo shared >mnt/dir/sub/file)
    remount -o allow_other
    assert_eq "$(as_nobody cat mnt/dir/sub/file)" shared
    chmod g= mnt/dir/sub/file
    expect error denied as_nobody cat mnt/dir/sub/file
}

test_set_id_bits_go_when_another_user_changes_the_file() {
    local change
    need_root "to act as another user"
    start -o allow_other
    for change in 'echo >>mnt/file' ': >mnt/file' 'fallocate -l 9 mnt/file'; do
        install -m 6777 <(echo data) mnt/file
        as_nobody sh -c "$change"
        assert_eq "$(stat -c %a mnt/file)" 777 "the mode after '$change'"
    done
    install -m 2755 -o 65534 -g 0 /dev/null mnt/file
    as_nobody setfacl -m u:1:r mnt/file
    assert_eq "$(stat -c %a mnt/file)" 755 "the mode after an outsider's setfacl"
}

run_tests "$@"
