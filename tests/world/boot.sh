#!/usr/bin/env bash
# A real machine's life: install the package, mount at boot, shut down, lose power, read it all back.
# sanitizers: none
# time limit: 90m
# shellcheck source=../support/vm.sh
. "$(dirname "$0")/../support/vm.sh"

# Each volume's name tells its nodes, and how it is mounted.
volumes() { echo {disk,nginx,liquidnode}-{fstab,unit}; }

nodes_of() { # VOLUME
    case $1 in
    disk-*) echo "/srv/disk/$1/{0..3}" ;;
    nginx-*) echo "http://127.0.0.1:7403/$1/{0..3}" ;;
    liquidnode-*) echo "http://127.0.0.1:7402/$1/{0..3}" ;;
    esac
}

# Goes as liquidfs-deploy(7) says.
install_servers() {
    local volume
    dpkg -i liquidfs.deb
    sed 's|/srv/liquidfs|/srv/nginx|; s|:7402|:7403|' /usr/share/doc/liquidfs/examples/nginx.conf \
        >/etc/nginx/conf.d/liquidfs.conf
    mkdir -p /var/lib/liquidfs /srv/{nginx,liquidnode}
    echo DIRECTORY=/srv/liquidnode >/etc/default/liquidnode
    for volume in $(volumes); do mkdir -p "/srv/${volume%-*}/$volume" "/mnt/$volume"; done
    chown -R www-data: /srv/nginx
    chown -R liquidfs: /srv/liquidnode
    systemctl reload nginx
    systemctl enable --no-reload --now liquidnode
    await listens 7403
    await listens 7402
}

# write_files BATCH [DD-FLAG]: to every volume, and to /root/expected.
write_files() {
    local volume
    mkdir -p /root/expected
    head -c 600K /dev/urandom >"/root/expected/$1"
    sync -f /root/expected
    for volume in $(volumes); do
        dd if="/root/expected/$1" of="/mnt/$volume/$1" bs=1M status=none "${@:2}"
    done
}

all_is_up() {
    local volume
    systemctl is-system-running --wait || fail "$(systemctl --failed)"
    systemctl is-active nginx liquidnode remote-fs.target
    ! journalctl -b | grep -i 'ordering cycle' || fail "systemd broke a cycle"
    for volume in $(volumes); do
        assert_eq "$(findmnt -no FSTYPE "/mnt/$volume")" fuse.liquidfs "/mnt/$volume"
        await diff -rx unfinished /root/expected "/mnt/$volume"
    done
}

as_user() { runuser -u someone -- env HOME=/home/someone bash -ec "cd; $1"; }

first_boot() {
    local volume
    install_servers
    for volume in $(volumes); do
        mkfs.liquidfs "/var/lib/liquidfs/$volume" "$(nodes_of "$volume")" >/dev/null
    done
    sync
    cat >>/etc/fstab <<-END
		/var/lib/liquidfs/disk-fstab /mnt/disk-fstab liquidfs _netdev,nofail,allow_other 0 0
		/var/lib/liquidfs/liquidnode-fstab /mnt/liquidnode-fstab liquidfs _netdev,nofail 0 0
		/var/lib/liquidfs/nginx-fstab /mnt/nginx-fstab liquidfs _netdev,nofail,x-systemd.after=nginx.service 0 0
	END
    systemctl daemon-reload
    mount -a
    systemctl enable --no-reload --now liquidfs@{disk,nginx,liquidnode}-unit

    useradd -m someone
    as_user 'mkdir mnt nodes; mkfs.liquidfs vol "nodes/{0..3}" >/dev/null; liquidfs vol mnt
        echo mine >mnt/file; liquidctl umount mnt'
    write_files before-shutdown
}

second_boot() {
    local volume
    all_is_up
    write_files synced
    for volume in $(volumes); do liquidctl sync "/mnt/$volume"; done
    write_files fsynced conv=fsync
    for volume in $(volumes); do
        head -c 4M /dev/zero | tr '\0' x >"/mnt/$volume/unfinished" &
        await test -s "/mnt/$volume/unfinished"
    done
}

third_boot() {
    local volume
    all_is_up
    for volume in $(volumes); do
        [[ ! -e /mnt/$volume/unfinished ]] || assert_eq "$(tr -d x <"/mnt/$volume/unfinished" | wc -c)" 0
        rm -f "/mnt/$volume/unfinished"
        liquidctl set "/mnt/$volume" settle_time=1s
        liquidctl sync "/mnt/$volume"
        await nothing_is_staged_in "/var/lib/liquidfs/$volume"
        liquidfsck --deep "/mnt/$volume"
    done
    # shellcheck disable=SC2016 # The user's shell expands it.
    as_user 'liquidfs vol mnt; [[ $(<mnt/file) == mine ]]; fusermount3 -u mnt'
    write_files before-last-shutdown
}

nothing_is_staged_in() { [[ -z $(ls -A "$1/staging") ]]; } # VOLUME

# Outside the guest, and without its state directories. The roster has the guest's addresses, so
# this has a network of its own.
the_nodes_alone_have_everything() {
    local volume
    copy_from_vm /root/expected expected
    for volume in $(volumes); do
        copy_from_vm "/srv/${volume%-*}/$volume" nodes
        expect 1 '' unshare --net liquidfsck --recover vol 'nodes/{0..3}'
        mkdir -p mnt
        spawn mnt unshare --net liquidfs -f vol "$WORK/mnt"
        await answers_or_ended mnt
        diff -r expected mnt
        unmount
        rm -r vol nodes
    done
    rm -r expected
}

test_volumes_outlive_a_shutdown_and_a_power_cut() {
    make_vm nginx-light
    boot first_boot
    the_nodes_alone_have_everything
    boot second_boot cut
    boot third_boot
    the_nodes_alone_have_everything
}

run_tests "$@"
