#!/usr/bin/env bash
# Makes the frozen volumes of the format that this build writes. Run it once for a new format, and
# never again for one that has been released: tests/system/frozen.sh opens all that lie here.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"
# shellcheck source=describe.sh
. "$ROOT/tests/frozen/describe.sh"

format=2 # of the head

fill_with_every_kind_of_file() (
    cd mnt || exit 1
    mkdir -p dir/below
    random_file noise 70001
    seq 1 9000 >dir/text
    : >empty
    echo odd >$'new\nline-\xff'
    ln dir/text dir/below/hard-link
    ln -s ../noise dir/symlink
    mkfifo fifo
    cp noise clone
    printf 'changed' | dd of=clone bs=1 seek=30000 conv=notrunc status=none
    printf 'island' | dd of=sparse bs=1 seek=5000000 status=none
    setfattr -n user.colour -v 0x00ff10 noise
    setfacl -m u:1234:r dir/text
    touch -d '1969-07-20 20:17:40.123456789 UTC' empty
    chmod 1775 dir/below
    echo doomed >doomed
)

# The log has a checkpoint and changes after it, and VOLUME has crashed with data still staged.
freeze() { # NAME NODES MKFS-OPTION...
    mkdir nodes
    mkfs.liquidfs --set commit_interval=1h "${@:3}" vol "/proc/self/cwd/nodes/{1..$2}" >mkfs.log
    mount_volume
    fill_with_every_kind_of_file
    liquidctl snapshot create mnt first
    liquidctl snapshot create mnt dropped
    printf 'again' | dd of=mnt/noise bs=1 seek=100 conv=notrunc status=none
    setfattr -n user.colour -v blue mnt/noise
    ln -sfn ../clone mnt/dir/symlink
    liquidctl gc mnt
    [[ $1 == plain ]] || liquidctl set mnt compression=zlib
    liquidctl snapshot create mnt second
    liquidctl snapshot delete mnt dropped
    rm mnt/doomed
    seq 5 7000 >mnt/later
    mv mnt/later mnt/dir/renamed
    liquidctl sync mnt
    describe mnt >committed.txt
    describe_snapshots mnt >snapshots.txt
    random_file mnt/staged 20000
    sync mnt/staged
    describe mnt >staged.txt
    stop mnt
    rm vol/control
    tar --sort=name --owner=0 --group=0 --numeric-owner -cJf \
        "$ROOT/tests/frozen/format-$format-$1.tar.xz" vol nodes ./*.txt
}

test_freeze_a_plain_volume() { freeze plain 6; }

test_freeze_an_encrypted_and_compressed_volume() {
    echo 'a frozen passphrase' >key.txt
    freeze encrypted 16 --k 10 --code raptorq --key-file /proc/self/cwd/key.txt --set compression=zstd
}

run_tests "$@"
