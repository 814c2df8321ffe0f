#!/usr/bin/env bash
# Snapshots and birth times, as a user meets them.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"
# shellcheck source=../support/tree.sh
. "$(dirname "$0")/../support/tree.sh"

snapshot() { liquidctl snapshot "$1" mnt "${@:2}"; } # VERB [ARGUMENT]...
names() { liquidctl snapshot list --json "${1:-mnt}" | jq -r '[.snapshots[].name] | join(" ")'; }
unique_bytes() { snapshot list --json | jq -r '[.snapshots[].unique_bytes] | join(" ")'; }
shows() { manifest "$2" | diff "$1" -; } # MANIFEST DIR
data_bytes() { du -sb nodes | cut -f 1; }
listing() { find "$1" -mindepth 1 -maxdepth 1 -printf '%f\n' | sort | xargs; } # DIR

make_tree() {
    make_volume 6 "$@"
    mount_volume
    mkdir -p mnt/dir/below
    random_file mnt/large 300K
    many_files mnt/dir/many 40 3K
    echo text >mnt/dir/text
    ln mnt/dir/text mnt/dir/below/link
    ln -s ../large mnt/dir/symlink
    mkfifo mnt/fifo
    setfattr -n user.colour -v red mnt/large
    setfacl -m u:1234:r mnt/dir/text
    chmod 1770 mnt/dir/below
    ((EUID != 0)) || chown 12:34 mnt/large
    manifest mnt >first
}

change_tree() {
    printf changed | dd of=mnt/large bs=1 seek=70000 conv=notrunc status=none
    truncate -s 200K mnt/large
    setfattr -x user.colour mnt/large
    rm -r mnt/dir/many/00[0-2]? mnt/dir/symlink mnt/dir/text
    mv mnt/dir/below mnt/moved
    chmod 600 mnt/moved/link
    mkdir mnt/new
    echo new >mnt/new/file
    manifest mnt >second
}

test_a_snapshot_outlasts_changes_compaction_a_move_and_a_crash() {
    make_tree
    test ! -e mnt/.snapshots
    truncate -s 150K mnt/large # so that its object is worth compacting
    manifest mnt >first
    expect 0 '^Created snapshot one.$' snapshot create one
    change_tree
    snapshot create two
    assert_eq "$(listing mnt)" 'dir fifo large moved new'
    assert_eq "$(listing mnt/.snapshots)" 'one two'
    rm -r mnt/*
    shows first mnt/.snapshots/one
    test mnt/.snapshots/one/dir/text -ef mnt/.snapshots/one/dir/below/link
    find mnt/.snapshots -printf '%i %p\n' >numbers
    assert_eq "$(cut -d ' ' -f 1 numbers | sort | uniq -d | wc -l)" 1 'numbers that are shared'

    snapshot delete two
    test ! -e mnt/.snapshots/two
    expect 0 'Compacted [1-9]' liquidctl gc mnt
    liquidctl node add mnt "$(url)/{6..8}"
    liquidctl repair mnt
    drop_mount
    mount_volume
    shows first mnt/.snapshots/one
    find mnt/.snapshots/one -printf '%i %p\n' | diff - <(grep /one numbers)
    expect 0 'health: ok' liquidfsck --deep mnt
}

test_a_snapshot_is_read_only() {
    local one=mnt/.snapshots/one change
    make_tree
    snapshot create one
    while read -r change; do
        expect error 'Read-only file system' bash -c "$change"
    done <<-END
		echo x >$one/large
		echo x >>$one/large
		touch $one/new
		touch $one/large
		rm $one/large
		mkdir $one/new
		chmod 777 $one/dir
		setfattr -n user.a -v b $one/large
		fallocate -p -l 4096 $one/large
		ln $one/large mnt/linked
		mv $one/large mnt/taken
		mv mnt/large $one/given
		mv mnt/.snapshots mnt/other
	END
    expect error 'Read-only file system|Permission denied' rmdir $one
    shows first $one
}

test_a_snapshot_is_one_instant_while_a_program_writes() {
    local name a b
    make_volume 6
    mount_volume
    spawn writer bash -c 'while echo >>mnt/a && echo >>mnt/b; do :; done'
    await test -s mnt/b
    for name in 1 2 3 4 5; do snapshot create $name; done
    stop writer
    for name in 1 2 3 4 5; do
        read -r a b < <(stat -c %s mnt/.snapshots/$name/{a,b} | xargs)
        ((a == b || a == b + 1)) || fail "snapshot $name has $a and $b lines"
        assert_eq "$(grep -c '^$' mnt/.snapshots/$name/a)" "$a"
    done
}

test_space_is_shared_counted_and_freed() {
    make_volume 6
    mount_volume
    put_stream both 2M
    put_stream first 1M
    snapshot create one
    rm mnt/first
    put_stream unlinked 4M
    exec 3<mnt/unlinked
    rm mnt/unlinked
    snapshot create two
    exec 3<&-
    rm mnt/both
    await status_is ".space.live_bytes == 3 * 1048576 and .snapshots.held_bytes == 3 * 1048576"
    assert_eq "$(unique_bytes)" '1048576 0'
    expect 0 'Deleting 2 snapshots would free 3.* MiB' snapshot delete --dry-run one two one
    expect 0 'napshots.* 3.* MiB' liquidctl status mnt

    cp -a mnt/.snapshots/one/first mnt/first
    liquidctl sync mnt
    status_is ".space.live_bytes == 3 * 1048576 and .snapshots.held_bytes == 2 * 1048576"
    assert_eq "$(unique_bytes)" '0 0'
    snapshot delete one two
    liquidctl gc mnt
    assert_le "$(data_bytes)" $((2 * 1048576)) 'bytes on the nodes'
    assert_eq "$(ls mnt/.snapshots)" ''
    remount
    has_stream first 1M
}

test_a_full_volume_names_its_snapshots_and_lets_them_go() {
    for i in {0..5}; do small_disk "disk$i" 4M; done
    mkfs.liquidfs vol "$WORK"/disk{0..5}/node
    mount_volume
    expect error 'No space left' put_stream filler 30M
    snapshot create full
    rm mnt/filler
    expect error 'No space left' put_stream next 5M
    grep 'snapshots hold' mnt.log
    expect 0 'Snapshots hold.*snapshot list' liquidctl status mnt
    snapshot delete full
    put_stream next 5M
    has_stream next 5M
}

fill_database() { for i in {1..1000}; do : >"mnt/new-$i" || return; done; }

test_a_full_local_disk_still_lets_snapshots_go() {
    small_disk local 32M
    serve
    mkfs.liquidfs local/vol "$(url)/{0..2}"
    mount_at local/vol mnt
    many_files mnt/kept 100 10
    snapshot create one
    expect 1 'No space left' cp /dev/zero local/filler
    expect 1 'No space left' fill_database
    expect 1 'No space left' rm mnt/kept/0001
    expect 1 'is full' snapshot restore one
    snapshot delete one
    rm -r mnt/kept
    liquidctl sync mnt
}

test_restore_keeps_what_it_replaces_and_spares_open_files() {
    local replaced
    make_tree
    snapshot create one
    exec 3<mnt/dir/text 4<mnt/dir/many
    change_tree
    rm -r mnt/dir/many
    manifest mnt >second
    exec 5<mnt/new/file 6<mnt/large
    test ! -e mnt/dir/text
    expect 0 'is now the snapshot before-restore-' snapshot restore one
    shows first mnt
    assert_eq "$(cat <&3) $(cat <&5)" 'text new'
    cmp - mnt/.snapshots/one/large <&6
    exec 3<&- 4<&- 5<&- 6<&-
    replaced=$(names | cut -d ' ' -f 2)
    shows second "mnt/.snapshots/$replaced"

    unmount
    liquidctl snapshot restore vol "$replaced"
    mount_volume
    shows second mnt
    shows first mnt/.snapshots/one
    expect 0 'health: ok' liquidfsck mnt
}

test_followers_and_recoveries_have_every_snapshot_and_birth_time() {
    local born
    make_tree
    born=$(stat -c %w mnt/large)
    liquidctl sync mnt
    liquidctl follow -o follow_interval=50ms reader "$(url)/1"
    mount_at reader seen
    snapshot create one
    change_tree
    snapshot create two
    await shows second seen/.snapshots/two
    shows first seen/.snapshots/one
    assert_eq "$(listing seen/.snapshots)" 'one two'
    expect 1 'is a follower' liquidctl snapshot create seen
    snapshot restore one
    snapshot delete one
    await shows first seen
    await test ! -e seen/.snapshots/one
    await test "$(ls mnt/.snapshots)" = "$(liquidctl sync seen && ls seen/.snapshots)"

    drop_mount
    expect 1 'now the writer' liquidfsck --recover new "$(url)/1"
    expect 1 'stale' liquidctl snapshot create vol
    mount_at new mnt
    shows second mnt/.snapshots/two
    assert_eq "$(stat -c %w mnt/large mnt/.snapshots/two/large | uniq)" "$born"
}

test_a_file_keeps_its_birth_time() {
    local before=$EPOCHSECONDS born
    printf '%s\n' 6.6 "$(uname -r)" | sort -CV || skip "FUSE gives birth times from Linux 6.6 on"
    make_tree
    born=$(stat -c %w mnt/large)
    assert_ge "$(stat -c %W mnt/large)" "$before"
    change_tree
    touch -d 2001-01-01 mnt/large
    remount
    assert_eq "$(stat -c '%w %s %Y' mnt/large)" "$born 204800 $(date -d 2001-01-01 +%s)"
}

test_the_checker_names_the_snapshots_of_a_damaged_file() {
    local object
    make_volume 6
    mount_volume
    snapshot create without
    put_stream file 300K
    snapshot create one
    mv mnt/file mnt/renamed
    snapshot create two
    object=$(object_of mnt/.snapshots/one/file)
    rm mnt/renamed
    unmount
    rm nodes/{0,1,2}/*/data/"$object"*
    assert_eq "$( (liquidfsck --json vol || true) | jq -r '.damaged_paths | sort | join(" ")')" \
        '/.snapshots/one/file /.snapshots/two/renamed'
    expect 0 '' liquidfsck --path /.snapshots/without vol
    liquidctl snapshot delete vol one two
    expect 0 'health: ok' liquidfsck vol
}

test_bad_names_and_schedules_change_nothing() {
    local name schedule
    make_volume 6
    mount_volume
    snapshot create 'good name, é'
    for name in '' . .. a/b -x $'a\nb' "$(printf %0256d 0)"; do
        expect 1 'is no name for a snapshot' snapshot create -- "$name"
    done
    expect 2 'UTF-8' snapshot create $'\xff'
    expect 1 'already' snapshot create 'good name, é'
    expect 1 "no snapshot 'other'" snapshot delete 'good name, é' other
    expect 1 "no snapshot 'other'" snapshot restore other
    for schedule in hourly 48 '-1 daily' '1.5 daily' '3 fortnightly' '1 daily, 2 daily' '99999 daily'; do
        expect 1 'snapshots: ' liquidctl set mnt "snapshots=$schedule"
    done
    assert_eq "$(liquidctl get mnt snapshots)" off
    assert_eq "$(names)" 'good name, é'
}

test_a_directory_is_not_taken_for_the_whole_volume() {
    make_volume 3
    mount_volume
    mkdir mnt/part
    snapshot create one
    snapshot create two
    echo new >mnt/other
    expect 1 "only a part.*Nothing was changed.*name $WORK/vol" liquidctl snapshot restore mnt/part one
    expect 1 'only a part' liquidctl snapshot restore mnt/.snapshots/one/part one
    assert_eq "$(<mnt/other)" new

    # Whether the TARGET can be left out depends on what else this machine has mounted.
    expect 0 'Deleting 2 snapshots|name one as the TARGET' \
        sh -c 'cd mnt/.snapshots && { liquidctl snapshot delete --dry-run one two || [ $? = 2 ]; }'
    (cd mnt/part && liquidctl snapshot create . three)
    assert_eq "$(names)" 'one two three'
}

test_mkfs_suggests_a_schedule_that_works() {
    make_volume 6
    mount_volume
    eval "$(tail -n 1 mkfs.log)"
    await compgen -G 'mnt/.snapshots/@GMT-20??.??.??-??.??.??'
    assert_eq "$(snapshot list --json | jq '.snapshots[0].scheduled')" true
}

test_a_released_volume_keeps_a_directory_named_snapshots() {
    tar -xJf "$ROOT/tests/frozen/format-1-plain.tar.xz"
    mount_volume
    mkdir mnt/.snapshots
    echo mine >mnt/.snapshots/one
    expect 0 'hides the snapshots. Rename it' snapshot create one
    expect 0 'hides the snapshots' liquidctl status mnt
    assert_eq "$(cat mnt/.snapshots/one)" mine
    assert_eq "$(stat -c %w mnt/noise)" -
    mv mnt/.snapshots mnt/mine
    assert_eq "$(cat mnt/mine/one mnt/.snapshots/one/.snapshots/one | xargs)" 'mine mine'
    expect 0 'hides the snapshots' snapshot restore one
    assert_eq "$(cat mnt/.snapshots/one)" mine
    rm -r mnt/.snapshots
    cmp mnt/noise mnt/.snapshots/one/noise
}

run_tests "$@"
