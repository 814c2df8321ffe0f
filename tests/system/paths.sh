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

run_tests "$@"
