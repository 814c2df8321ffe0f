# shellcheck shell=bash
# A virtual machine with Debian 12's own kernel and systemd, and without a network. A suite gives
# it shell functions to run as root, one for each boot. Its disk is ./vm.img.
# shellcheck source=world.sh
. "$(dirname "${BASH_SOURCE[0]}")/world.sh"

VM_DIR=${VM_DIR:-$ROOT/build/vm}
VM_BOOT_LIMIT_S=1800
VM_MASKED=(getty.target e2scrub_reap.service timers.target) # they only take time

# Builds the packages, unless $DEB names one.
need_deb() {
    [[ -n ${DEB:-} ]] || (cd "$ROOT" && env -u MAKEFLAGS -u MAKELEVEL make -s deb) >"$WORK/deb.log" 2>&1
    DEB=${DEB:-$(echo "$ROOT"/build/deb/liquidfs_*.deb)}
}

# The job comes as a tar file on the second disk, and prints to the second serial port.
add_job_service() { # ROOT-DIRECTORY
    cat >"$1/etc/systemd/system/job.service" <<-'END'
		[Unit]
		After=multi-user.target
		[Service]
		Type=exec
		RuntimeDirectory=job
		WorkingDirectory=/run/job
		ExecStart=/bin/sh -c 'tar -xf /dev/vdb && exec bash job >/dev/ttyS1 2>&1'
		KillMode=process
	END
    mkdir -p "$1/etc/systemd/system/multi-user.target.wants"
    ln -s ../job.service "$1/etc/systemd/system/multi-user.target.wants/"
}

build_image() { # DIRECTORY PACKAGES
    local root=$1/root
    rm -rf --one-file-system "$1"
    mkdir -p "$1"
    mmdebstrap --quiet --variant=apt --include="$2" bookworm "$root"
    echo '/dev/vda / ext4 defaults 0 1' >"$root/etc/fstab"
    echo vm >"$root/etc/hostname"
    echo '127.0.0.1 localhost vm' >"$root/etc/hosts"
    add_job_service "$root"
    cp -L "$root"/{vmlinuz,initrd.img} "$1"
    mke2fs -q -t ext4 -d "$root" "$1/disk.new" 8G
    rm -rf --one-file-system "$root"
    mv "$1/disk.new" "$1/disk"
}

# make_vm [PACKAGE]...: those, and what liquidfs depends on. Images are kept in $VM_DIR.
make_vm() {
    local packages
    need_root "to make a disk image"
    need_program qemu-system-x86_64
    need_program mmdebstrap
    need_deb
    packages=$({
        printf '%s\n' linux-image-cloud-amd64 systemd-sysv udev dbus e2fsprogs jq "$@"
        dpkg-deb -f "$DEB" Depends | tr , '\n' | awk '{ print $1 }'
    } | sort -u | paste -sd,)
    VM_IMAGE=$VM_DIR/$(md5sum <<<"$packages" | head -c 12)
    [[ -e $VM_IMAGE/disk ]] || build_image "$VM_IMAGE" "$packages"
    cp --sparse=always "$VM_IMAGE/disk" vm.img
    mkdir job
    cp "$DEB" job/liquidfs.deb
}

# The guest gets every function of the suite, and the files in ./job as its working directory.
write_job() { # FUNCTION LAST-COMMAND
    cat >job/job <<-END
		$(declare -f)
		exec &> >(cat) # so that no program takes it for a terminal
		export LC_ALL=C AWAIT_LIMIT_S=600 HOME=/root WORK=/run/job
		exec {never_ready}<> <(:)
		trap 'echo "FAILED: \$BASH_COMMAND"' ERR
		trap 'journalctl -b -n 40 -o cat; echo JOB FAILED' EXIT
		set -eEuo pipefail
		$1
		trap - EXIT
		echo JOB DONE
		$2
	END
    tar -cf job.tar -C job .
    truncate -s %1M job.tar
}

job_has_ended() { ended vm || grep -aq '^JOB ' job.log; }

# boot FUNCTION [cut]: runs it in the guest. Then shuts down cleanly, or with `cut` cuts the power.
# The processor is emulated, so that this works inside any other virtual machine.
boot() {
    write_job "$1" "$([[ ${2:-} == cut ]] || echo systemctl poweroff)"
    : >job.log
    spawn vm nice qemu-system-x86_64 -accel tcg -cpu Nehalem -smp 1 -m 1G -nodefaults -display none \
        -no-reboot -serial file:console.log -serial file:job.log -device virtio-rng-pci \
        -drive file=vm.img,format=raw,if=virtio,cache=unsafe \
        -drive file=job.tar,format=raw,if=virtio,readonly=on \
        -kernel "$VM_IMAGE/vmlinuz" -initrd "$VM_IMAGE/initrd.img" \
        -append "root=/dev/vda console=ttyS0 quiet panic=-1 mitigations=off ${VM_MASKED[*]/#/systemd.mask=}"
    AWAIT_LIMIT_S=$VM_BOOT_LIMIT_S await job_has_ended
    [[ ${2:-} != cut ]] || stop vm
    grep -aq '^JOB DONE' job.log || fail "$1, in the guest: $(tail -n 80 job.log)"
    AWAIT_LIMIT_S=$VM_BOOT_LIMIT_S await ended vm
}

# copy_from_vm PATH DESTINATION: while it is off.
copy_from_vm() {
    mkdir -p vm-root
    mount -o loop,ro vm.img vm-root
    cp -R "vm-root/$1" "$2"
    umount vm-root
}
