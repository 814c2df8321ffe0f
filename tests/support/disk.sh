# shellcheck shell=bash
# Small disks for the system suites, after harness.sh. All of them need root.

small_disk() { # DIR SIZE: a tmpfs
    need_root "to mount a small disk"
    mkdir -p "$WORK/$1"
    mount -t tmpfs -o "size=$2" tmpfs "$WORK/$1" || skip "cannot mount a tmpfs"
}

loop_disk() { # DIR SIZE: ext4 on a loop device, whose power can be cut
    need_root "to mount a loop device"
    mkdir -p "$WORK/$1"
    truncate -s "$2" "$WORK/$1.img"
    mkfs.ext4 -q -m 0 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 "$WORK/$1.img"
    mount -o loop "$WORK/$1.img" "$WORK/$1" || skip "cannot mount a loop device"
}

# After `power-cut DIR`, and once its users have ended: DIR has what had reached the disk.
power_on() { # DIR
    await umount "$WORK/$1"
    # A mount namespace made meanwhile keeps the dead filesystem, which mount(8) would hand back.
    if [[ -n $(losetup -j "$WORK/$1.img") ]]; then
        echo "the loop device of $1 is still in use"
        cp --sparse=always "$WORK/$1.img" "$WORK/$1.copy"
        mv "$WORK/$1.copy" "$WORK/$1.img"
    fi
    mount -o loop "$WORK/$1.img" "$WORK/$1"
}
