#!/usr/bin/env bash
# Copies of very large files, and what a mount refuses once it has become stale.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

test_what_is_appended_to_a_copy_of_5_gib_lands_after_it() {
    make_volume 3
    mount_volume
    echo first >mnt/big
    truncate -s 5G mnt/big
    echo last >>mnt/big
    echo small >mnt/small
    cat mnt/big mnt/small >mnt/both
    assert_eq "$(stat -c %s mnt/both)" $(((5 << 30) + 11)) size
    assert_eq "$(head -n 1 mnt/both) $(tail -c 11 mnt/both | xargs)" "first last small"
}

refused() { expect error 'Read-only file system' "$@"; }
tree_of() { find "$1" -printf '%p %M %n %U %s %T@ %C@\n' | sort; }

test_a_mount_that_has_become_stale_refuses_every_change() {
    local before
    make_volume 3
    mount_volume
    mkdir mnt/dir
    echo only here >mnt/file
    touch mnt/empty
    setfattr -n user.kept -v 1 mnt/file
    liquidctl sync mnt
    liquidctl follow other "$(url)/0"
    liquidctl promote other
    expect 1 stale liquidctl sync mnt
    before=$(tree_of mnt)

    refused touch mnt/new
    refused mkdir mnt/new
    refused mkfifo mnt/new
    refused ln mnt/file mnt/new
    refused ln -s file mnt/new
    refused mv mnt/empty mnt/file
    refused rm mnt/file
    refused rmdir mnt/dir
    refused truncate -s 0 mnt/file
    refused chmod 600 mnt/file
    refused touch mnt/file
    refused setfattr -n user.new -v 1 mnt/file
    refused setfattr -x user.kept mnt/file
    refused fallocate --punch-hole -l 4 mnt/file
    refused dd if=/dev/zero of=mnt/file count=1 conv=notrunc
    refused bash -c 'cat mnt/file 1<>mnt/empty'

    assert_eq "$(tree_of mnt)" "$before" tree
    assert_eq "$(<mnt/file)" "only here"
}

run_tests "$@"
