#!/usr/bin/env bash
# From a path on a command line to a volume and a file in it.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

bind() { # SOURCE TARGET
    need_root "for a bind mount"
    mount --bind "$1" "$2"
}

damaged() { liquidfsck --json "$@" | jq -r '.damaged_paths | join(" ")' || true; }

test_a_path_through_a_bind_mount_names_the_file_that_shows_there() {
    local object
    make_volume 4
    mount_volume
    mkdir 'mnt/s u#b' part whole volume
    echo good >mnt/f
    liquidctl sync mnt
    random_file 'mnt/s u#b/f' 200K
    liquidctl sync mnt
    object=$(object_of 'mnt/s u#b/f')
    unmount
    rm nodes/*/*/data/"$object".*
    mount_volume
    touch single
    bind 'mnt/s u#b' part
    bind 'mnt/s u#b/f' single
    bind mnt whole
    bind vol volume
    for target in part mnt vol whole volume; do
        assert_eq "$(damaged --path part/f $target)" '/s u#b/f' "part/f of $target"
    done
    assert_eq "$(damaged part/f)" '/s u#b/f'
    assert_eq "$(damaged --path single mnt)" '/s u#b/f'
    assert_eq "$(cd part && damaged --path f .)" '/s u#b/f'
    assert_eq "$(damaged --path 'whole/s u#b' part)" '/s u#b/f'
    expect 0 '' liquidfsck --path whole/f part
    expect 0 '' liquidfsck --path /f part
    assert_eq "$(object_of part/f) $(object_of single)" "$object $object"
}

test_a_volume_is_found_from_its_mount_whatever_its_name() {
    local name
    serve
    for name in 'disk#1' 'a b' 'a\043b' 'a,b' 'a - b' $'a\tb\nc'; do
        mkfs.liquidfs --force "./$name" "$(url)/{0..2}" >mkfs.log
        mount_at "./$name" mnt
        liquidctl sync mnt
        assert_eq "$(status .id mnt)" "$(status .id "./$name")"
        unmount
    done
}

test_a_mount_may_not_hide_what_the_volume_needs() {
    need_fuse
    mkdir -p disks/a mnt
    ln -s disks/a link
    mkfs.liquidfs vol 'link/{0..2}' >mkfs.log
    expect 1 'would hide the node .*link/0' liquidfs vol disks
    expect 1 'would hide the node .*link/0' liquidfs vol link
    expect 1 'metrics_file=.* inside the mount' liquidfs -o metrics_file=mnt/metrics vol mnt
    expect 1 'disk_cache_dir=.* inside the mount' liquidfs -o disk_cache_dir=mnt/cache vol mnt
    mount_volume
    expect 1 'inside the volume.s own mount' liquidctl set mnt "metrics_file=$WORK/mnt/metrics"
    liquidctl set mnt "metrics_file=$WORK/vol/metrics"
    unmount
}

test_the_longest_path_of_a_volume() {
    local above longest
    above=$WORK/$(printf %0200d/%0200d 0 0)
    longest=$above/$(printf "%0$((496 - ${#above} - 1))d" 0)
    mkdir -p "$above"
    expect 1 '497 bytes, and the limit is 496' mkfs.liquidfs "${longest}x" 'nodes{0..2}'
    assert_eq "$(ls -A "$above")" ''
    mkfs.liquidfs "$longest" 'nodes{0..2}' >mkfs.log
    mount_at "$longest" mnt
    echo text >mnt/file
    unmount
    liquidfsck "$longest"
}

test_the_daemon_lets_go_of_its_callers_descriptors() {
    need_fuse
    openssl rand -hex 16 >token
    serve nodes --token-file token
    make_volume 3 --set token_file=token
    mkdir mnt
    flock lock liquidfs -o auto_unmount,token_file=/dev/fd/7 vol mnt 7<token
    flock -n lock true
    echo text >mnt/file
    liquidctl umount mnt
}

test_nosymfollow() {
    need_root "for that option"
    make_volume 3
    mount_volume -o nosymfollow
    echo text >mnt/file
    ln -s file mnt/link
    assert_eq "$(readlink mnt/link)" file
    expect 1 'Too many levels' cat mnt/link
}

test_dirsync_makes_each_change_of_a_directory_durable() {
    local change before
    make_volume 3
    for change in 'mkdir d' 'touch f' 'ln f g' 'mv g d/h' 'rm f'; do
        mount_volume -o dirsync
        # shellcheck disable=SC2086 # These are several words.
        before=$(cd mnt && $change && find . | sort)
        drop_mount
        mount_volume
        assert_eq "$(cd mnt && find . | sort)" "$before" "after $change"
        drop_mount
    done
}

run_tests "$@"
