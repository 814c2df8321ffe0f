#!/usr/bin/env bash
# Real programs at work on a mount. What they wrote is checked after a remount.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

start() { make_volume 6 "$@" && mount_volume; } # [MKFS-OPTION]...

make_tree() { # DIR
    mkdir "$1"
    cp -a "$ROOT/util" "$ROOT/fs" "$1"
    random_file "$1/large" 3M
    ln "$1/large" "$1/fs/linked"
    ln -s nowhere "$1/dangling"
    mkfifo "$1/fifo"
    touch -d '1969-07-20 20:17:40.123456789' "$1/"$'odd\n\xff name'
    install -m 4711 /dev/null "$1/set-uid"
    (setfattr -n user.colour -v blue "$1/large" && setfacl -m "u:$UID:r,d:g::rx" "$1/util") ||
        skip "the local directory lacks extended attributes or ACLs"
    ((EUID != 0)) || { mknod "$1/device" c 260 70000 && chown -h 12:34 "$1/dangling"; }
}

copy_by_tar() { # FROM TO
    mkdir "$2"
    tar -c --format=posix --xattrs --acls -C "$1" . |
        tar -xp --xattrs --acls --warning=no-timestamp -C "$2"
}

assert_same_tree() { # ORIGINAL COPY
    assert_eq "$(rsync -aHAXcni --delete --modify-window=-1 "$1/" "$2/")" "" "what rsync finds in $2"
}

test_a_second_rsync_has_nothing_to_do() {
    local inodes
    make_tree tree
    start
    rsync -aHAX --modify-window=-1 tree/ mnt/by-rsync/
    cp -a tree mnt/by-cp
    copy_by_tar tree mnt/by-tar
    inodes=$(find mnt -printf '%i %p\n')
    liquidctl sync mnt
    destroy nodes/2/*
    liquidctl node replace mnt "$(url)/2"
    liquidctl repair mnt
    remount
    assert_same_tree tree mnt/by-rsync
    assert_same_tree tree mnt/by-cp
    copy_by_tar mnt/by-tar out
    assert_same_tree tree out

    unmount
    rm -r vol
    expect 1 '' liquidfsck --recover vol "$(url)/0"
    mount_volume
    assert_eq "$(find mnt -printf '%i %p\n')" "$inodes" "inode numbers after a recovery"
}

test_tail_sees_every_appended_line() {
    local i
    start
    echo 0 >mnt/log
    remount
    spawn tail tail -n +1 -f mnt/log
    for ((i = 1; i <= 10000; i++)); do echo "$i" >>mnt/log; done
    await grep -aqx 10000 tail.log
    stop tail
    seq 0 10000 | cmp - tail.log
    remount
    seq 0 10000 | cmp - mnt/log
}

test_git_clones_and_collects() {
    export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=test
    start
    git init -q origin
    cp -r "$ROOT/util" origin
    git -C origin add .
    git -C origin commit -qm first
    git clone -q origin mnt/clone
    git -C mnt/clone mv util moved
    git -C mnt/clone commit -qm second
    git -C mnt/clone gc -q --aggressive --prune=now
    remount
    git -C mnt/clone fsck --strict
    assert_eq "$(git -C mnt/clone status --porcelain)" ""
    diff -r "$ROOT/util" mnt/clone/moved
}

insert_rows() { # WRITER
    local i
    for i in {1..20}; do
        echo "INSERT INTO t SELECT $1, randomblob(900) FROM generate_series(1, 25);"
    done | sqlite3 -bail -cmd '.timeout 60000' mnt/db
}

test_sqlite_shares_a_database_in_wal_mode() {
    start
    expect 0 wal sqlite3 mnt/db 'PRAGMA journal_mode=WAL; CREATE TABLE t(writer, data UNIQUE)'
    insert_rows 1 &
    insert_rows 2
    wait $!
    remount
    assert_eq "$(sqlite3 mnt/db 'PRAGMA integrity_check; SELECT count(*), sum(writer) FROM t' | xargs)" \
        "ok 1000|1500"
}

run_fio() { # OPTION
    fio "$1" --directory=mnt --size=3M --rw=randwrite --bsrange=512-32k --verify=crc32c \
        --verify_fatal=1 --randseed=1 --name=buffered --name=direct --direct=1 \
        --name=mapped --ioengine=mmap --bsrange=4k-32k >>fio.log
}

test_fio_verifies_random_writes() {
    start
    run_fio --do_verify=1
    remount
    run_fio --verify_only
}

test_parallel_copies_beside_a_check() {
    local i pids=() checks=0
    make_tree tree
    truncate -s 300K tree/large
    start --set object_size=1MiB --set commit_interval=200ms
    for i in {1..16}; do
        cp -a tree "mnt/$i" &
        pids+=($!)
    done
    while [[ -n $(jobs -rp) ]] || ((checks == 0)); do
        liquidfsck mnt >fsck.log
        assert_le "$(stat -c %s vol/*-wal)" $((64 << 20)) "the size of the database's log"
        checks=$((checks + 1))
    done
    for i in "${pids[@]}"; do wait "$i"; done
    remount
    for i in {1..16}; do assert_same_tree tree "mnt/$i"; done
}

run_tests "$@"
