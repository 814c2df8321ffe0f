#!/usr/bin/env bash
# Quotas, as the users of a mount meet them. tests/unit/meta-quotas.c has the counting itself.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

quota() { liquidctl quota list --json "${3:-vol}" | jq -r --arg path "$1" ".quotas[] | select(.path == \$path).$2"; } # PATH KEY [TARGET]
df_of() { df -B1 --output="$1" "$2" | tail -n 1 | xargs; } # FIELDS PATH

assert_exact() { # PATH [MOUNTPOINT]
    local point=${2:-mnt} inodes
    inodes=$(find "$point$1" -mindepth 1 -printf '%i %y %s\n' | sort -u)
    assert_eq "$(quota "$1" used_inodes "$point")" "$(grep -c . <<<"$inodes")" "inodes in $1"
    assert_eq "$(quota "$1" used_bytes "$point")" "$(awk '$2 == "f" { print $3 }' <<<"$inodes" | add_up)" "bytes in $1"
}

test_limits_give_edquot_and_show_in_df() {
    make_volume 3
    mount_volume
    mkdir -p mnt/home/deep
    random_file mnt/large 3M
    expect 0 'uses 0 B \(limit: 2 MiB\) and 1 inode \(limit: 4\)' liquidctl quota set mnt/home bytes=2M inodes=4
    head -c 1M mnt/large >mnt/home/deep/file
    assert_eq "$(df_of size,used,avail,itotal,iused mnt/home/deep)" '2097152 1048576 1048576 4 2'
    assert_ge "$(df_of size mnt)" 100000000
    head -c 1M mnt/large >>mnt/home/deep/file
    expect 1 'quota exceeded' dd if=mnt/large of=mnt/home/deep/file bs=1 count=1 seek=2M
    liquidctl sync mnt
    expect 1 'quota exceeded' dd if=mnt/large of=mnt/home/more bs=1M count=1
    status_is '.staged_bytes == 0'
    expect 1 'quota exceeded' cp mnt/large mnt/home/more
    expect 1 'quota exceeded' truncate -s 1 mnt/home/more
    expect 1 'quota exceeded' fallocate -l 1 mnt/home/more
    expect 1 'quota exceeded' mv mnt/large mnt/home/
    dd if=mnt/large of=mnt/home/deep/file bs=1k count=1 conv=notrunc
    ln -s file mnt/home/last
    expect 1 'quota exceeded' mkdir mnt/home/one-more
    assert_exact /home
    rm mnt/home/deep/file
    head -c 2M mnt/large >mnt/home/again

    expect 0 'already over its limit' liquidctl quota set mnt/home bytes=1M
    expect 0 '2 MiB +1 MiB +4 +4 +/home +\(over its limit\)' liquidctl quota list mnt
    assert_eq "$(df_of avail mnt/home)" 0
    cmp -n 2M mnt/large mnt/home/again
    liquidctl quota set mnt/home bytes=none
    liquidctl dedup mnt
    expect 0 'set /home bytes=2 MiB inodes=4.*set /home bytes=none.*liquidctl dedup /$' liquidctl events mnt
    assert_eq "$(quota /home max_bytes) $(quota /home max_inodes)" 'null 4'
    expect 0 'no quota now' liquidctl quota set mnt/home inodes=none
    expect 0 'No directory has a quota' liquidctl quota list mnt
    cp mnt/large mnt/home/fits
    expect 1 '^$' grep 'cannot write' mnt.log
}

keep_writing() {
    local i=0
    while echo $i >>mnt/a/inner/f$((i % 50)); do ((++i % 40)) || sync mnt/a || break; done
}

test_counts_survive_moves_a_crash_and_a_recovery() {
    make_volume 3
    mount_volume
    mkdir -p mnt/a/inner mnt/b mnt/outside/tree
    random_file mnt/outside/tree/file 5000
    ln mnt/outside/tree/file mnt/a/inner/older-link
    for dir in a a/inner b; do liquidctl quota set "mnt/$dir" bytes=1G; done
    liquidctl sync mnt
    liquidctl follow reader "$(url)/0"
    echo more >>mnt/outside/tree/file
    expect 1 'cross-device' ln mnt/outside/tree/file mnt/b/link
    mv mnt/outside/tree mnt/b/
    cp mnt/b/tree/file mnt/a/clone
    mv mnt/a/clone mnt/a/inner/
    sync mnt/a
    spawn writer keep_writing
    await test -e mnt/a/inner/f49
    drop_mount
    await ended writer
    mount_volume
    for dir in /a /a/inner /b; do assert_exact $dir; done
    liquidctl quota list --json mnt >before
    unmount
    liquidctl quota list --json vol | diff before -
    liquidfsck vol
    mount_at reader seen
    liquidctl sync seen
    liquidctl quota list --json seen | diff before -
    expect 1 'run this on the writer' liquidctl quota set seen/a bytes=1
    rm -r vol
    expect 1 '' liquidfsck --recover vol "$(url)/0"
    mount_volume
    liquidctl quota list --json mnt | diff before -
    expect 1 'quota exceeded' truncate -s 1G mnt/a/inner/clone
    rm -r mnt/a/inner
    assert_exact /a
    assert_eq "$(liquidctl quota list --json mnt | jq -c '[.quotas[].path]')" '["/a","/b"]'
}

test_mistakes_are_named() {
    make_volume 3
    mount_volume
    mkdir $'mnt/odd\e[1m\n' plain
    touch mnt/file
    expect 1 'only a directory' liquidctl quota set mnt/file bytes=1M
    expect 1 'cannot find' liquidctl quota set mnt/absent bytes=1M
    expect 1 'not in a liquidfs mount' liquidctl quota set plain bytes=1M
    expect 2 'give bytes=' liquidctl quota set mnt
    expect 2 'not a size' liquidctl quota set mnt bytes=-1
    expect 2 'not a whole number' liquidctl quota set mnt inodes=1.5
    expect 2 'is no limit' liquidctl quota set mnt 1G
    expect 2 'twice' liquidctl quota set mnt bytes=1G bytes=2G
    expect 0 'No directory' liquidctl quota list mnt
    liquidctl quota set mnt/odd* inodes=1
    expect 0 '/odd\\x1b\[1m\\x0a$' liquidctl quota list mnt
}

run_tests "$@"
