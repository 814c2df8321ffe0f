#!/usr/bin/env bash
# A real tree comes back whole after each mistake of an operator, who then does only what the
# programs print. Commands are taken from their output, so advice that does not work as typed fails.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"
# shellcheck source=../support/tree.sh
. "$(dirname "$0")/../support/tree.sh"

# ./tree is a part of this project's source, with a program, a link and an empty directory.
make_tree() {
    need_program rsync
    mkdir -p tree/empty
    rsync -a "$ROOT"/{util,man,dist} "$(command -v rsync)" tree
    ln -s util/base.h tree/link
}

copy_in() { rsync -aH "$@" tree mnt; } # [RSYNC-OPTION]...

volume_with_the_tree() { # NODE-COUNT [MKFS-OPTION]...
    make_tree
    make_volume "$@"
    mount_volume
    copy_in
    liquidctl sync mnt
}

has_the_tree() { assert_eq "$(rsync -aHcni --delete tree/ "${1:-mnt}/tree")" '' "what differs"; }

# From a new mount, so that no cache helps; and with nothing left for the operator to do.
comes_back_whole() { # [VOLUME]
    ! is_mounted || unmount
    mount_at "${1:-vol}" mnt
    has_the_tree
    expect 0 'health: ok' liquidfsck --deep mnt
}

# hear COMMAND...: keeps what it prints, on one line, whether or not it succeeds.
hear() { { "$@" 2>&1 || true; } | tr -s ' \n' ' ' >heard && cat heard && echo; }
heard() { grep -qE -e "$1" heard || fail "nothing said /$1/: $(<heard)"; } # PATTERN
never_heard() { ! grep -qE -e "$1" heard || fail "something said /$1/: $(<heard)"; }

# obey PATTERN [PLACEHOLDER=VALUE]...: runs the first command that was heard and matches,
# and hears it in turn.
obey() {
    local line word
    line=$(grep -oE "'liquid[^']*'" heard | tr -d "'" |
        grep -m1 -E -e "$1") || fail "no command with /$1/ in: $(<heard)"
    for word in "${@:2}"; do
        line=${line/ "${word%%=*}"/ "${word#*=}"}
    done
    [[ $line != *' '@(TARGET|VOLUME)* ]] || fail "the volume is not named in: $line"
    echo "obeying: $line"
    hear eval "$line"
}

obey_status() { hear liquidctl status vol && obey "$@"; }
has_fragments() { (($(fragments | wc -l) >= $1)); } # COUNT
count_claims() { find_live nodes -name 'claim-*' | wc -l; }
has_claims() { (($(count_claims) >= $1)); } # COUNT
force_unmount() { liquidctl umount --force "${1:-mnt}" && await ended "${1:-mnt}"; }

restore() { # NODE...: from ./backup, while their server is down
    local node
    stop nodes
    for node; do destroy "nodes/$node" && cp -a "backup/$node" nodes/; done
    "${SERVER:-serve}"
}

test_no_message_suggests_a_command_without_its_operands() {
    strings "$BUILD"/bin/{liquidfs,liquidctl,liquidfsck,mkfs.liquidfs} |
        grep -oE "'liquid(ctl|fsck)\>[^']*'" | sort -u >suggested
    grep -q 'liquidctl repair TARGET' suggested
    ! grep -vE "%s|TARGET|NODE|MOUNTPOINT|'liquidctl (help.*|umount)'" suggested || fail "these lack operands"
}

test_a_stale_writer_is_told_a_command_with_its_own_path() {
    make_volume 3
    mv vol 'my vol'
    expect 1 '' liquidfsck --recover new "$(url)/0"
    hear liquidctl gc 'my vol'
    heard "'liquidctl republish \"[^']*my vol\"'"
    obey republish
    heard 'stale for good'
}

test_disks_are_replaced_while_they_are_only_unmounted() {
    local disk
    make_tree
    mkdir d{1..6}
    for disk in {1..6}; do
        small_disk "disk$disk" 16M
        mount --bind "disk$disk" "d$disk"
    done
    mkfs.liquidfs vol "$WORK/d{1..6}/node" >mkfs.log
    mount_volume
    copy_in
    unmount
    umount d{1..3}
    mount_volume
    hear liquidctl status mnt
    heard 'only unmounted, mount it.*Keep them'
    expect 1 'mount' liquidctl node replace --blank mnt
    liquidctl node replace --blank --force mnt
    hear liquidctl sync mnt
    for disk in {1..3}; do mount --bind "disk$disk" "d$disk"; done
    hear liquidctl status mnt
    hear liquidctl repair mnt
    comes_back_whole
}

test_a_rekey_is_killed_and_the_state_directory_is_lost_later() {
    local claims
    serve_faulty
    echo first >old-key
    echo second >new-key
    volume_with_the_tree 6 --key-file old-key
    unmount
    claims=$(count_claims)
    fault nodes hang PUT label
    spawn rekey liquidctl rekey vol new-key
    await has_claims $((claims + 1))
    stop rekey
    stop nodes
    heal nodes
    serve_faulty
    grep -q 'Keep both key files' rekey.log
    hear liquidctl status vol
    heard 'at-risk.*Keep both key files'
    obey repair
    hear liquidctl status vol
    never_heard 'key file'
    rm -r old-key vol
    expect 1 '' liquidfsck --recover --key-file new-key new "$(url)/0"
    comes_back_whole new
}

test_the_power_fails_on_nginx_nodes_just_after_a_move() {
    local before
    serve_nginx
    volume_with_the_tree 7 --set settle_time=0s
    await nothing_is_staged
    liquidctl set mnt settle_time=1h
    remount
    copy_live nodes backup
    before=$(fragments | wc -l)
    hear liquidctl node remove mnt "$(url)/6"
    heard 'Keep the node until'
    await has_fragments $((before + 12))
    stop nodes TERM
    SERVER=serve_nginx restore {0..6}
    liquidctl set mnt settle_time=0s
    obey repair
    comes_back_whole
}

test_half_of_the_nodes_are_restored_just_before_a_sync() {
    volume_with_the_tree 6
    copy_live nodes backup
    mkdir {.,mnt}/tree/later
    liquidctl sync mnt
    restore 0 1 2
    echo new >tree/later/file
    copy_in
    liquidctl sync mnt
    drop_mount
    expect 1 '' liquidfsck --recover new "$(url)/0"
    comes_back_whole new
}

test_a_writer_with_fsynced_files_is_replaced_and_its_orphans_are_collected() {
    make_tree
    make_volume 6 --set object_size=256KiB --set commit_interval=1h
    mount_volume
    copy_in --fsync
    sync mnt/tree
    await status_is '.objects.total > 1' mnt
    drop_mount
    expect 1 '' liquidfsck --recover new "$(url)/0"
    liquidctl gc new
    mount_at vol stale
    hear cat stale.log
    heard 'stale.*Copy out what you need'
    expect error 'Read-only' truncate -s 0 stale/tree/rsync
    mount_at new mnt
    rsync -aH stale/tree mnt
    comes_back_whole new
}

test_a_recovery_runs_out_of_local_disk() {
    volume_with_the_tree 6
    unmount
    rm -r vol
    small_disk small 128K
    hear liquidfsck --recover small/vol "$(url)/0"
    heard 'is full.*enlarge it'
    never_heard rollback
    hear liquidfsck --recover --rollback small/vol "$(url)/0"
    heard 'is full'
    mount -o remount,size=64M small
    expect 1 '' liquidfsck --recover small/vol "$(url)/0"
    comes_back_whole small/vol
}

test_a_rollback_is_run_while_nodes_are_only_away() {
    local commit
    make_tree
    make_volume 12
    mkdir away
    mv nodes/{0,1} away
    mount_volume
    copy_in
    unmount
    rm -r vol
    mv away/* nodes
    mv nodes/{9,10,11} away
    hear liquidfsck --recover old "$(url)/2"
    heard 'bring the missing nodes back'
    never_heard rollback
    hear liquidfsck --recover --rollback old "$(url)/2"
    mv away/* nodes
    liquidctl gc old
    obey list-commits NODE...="$(url)/2"
    commit=$(grep -oE '[0-9]+ [-0-9]+T[^ ]+ [0-9]{3,} [^ ]+ .iB whole' heard | cut -d' ' -f1)
    obey recover N="$commit" VOLUME=new NODE...="$(url)/2"
    comes_back_whole new
}

test_the_nodes_are_restored_and_the_volume_is_mounted_as_usual() {
    make_tree
    make_volume 6
    mount_volume
    copy_in
    random_file mnt/temporary 8M
    liquidctl sync mnt
    copy_live nodes backup
    rm mnt/temporary
    liquidctl gc mnt
    unmount
    restore {0..5}
    mount_volume
    hear liquidctl gc mnt
    hear cat mnt.log
    force_unmount
    obey recover NEW-VOLUME=new NODE="$(url)/0"
    comes_back_whole new
}

test_space_is_freed_while_a_host_is_away_and_two_disks_die() {
    make_tree
    serve
    serve host
    mkfs.liquidfs vol "$(url host)/{0..2}" domain=a "$(url)/{3..5}" domain=b \
        "$(url)/{6..8}" domain=c "$(url)/{9..11}" domain=d >mkfs.log
    mount_volume
    copy_in
    random_file mnt/temporary 8M
    liquidctl sync mnt
    stop host
    rm mnt/temporary
    hear liquidctl gc mnt
    unmount
    destroy nodes/{3,6}
    serve host
    obey_status 'replace --blank'
    obey repair
    comes_back_whole
}

test_a_recovery_is_tried_on_a_copy_of_the_nodes() {
    make_tree
    make_volume 6
    mount_volume
    liquidctl node add --spare mnt "$(url)/spare"
    copy_live nodes backup
    rm -r backup/spare
    copy_in
    liquidctl sync mnt
    hear liquidfsck --recover drill "$WORK/backup/{0..5}"
    heard 'has commit'
    liquidctl sync mnt
    comes_back_whole
    drop_mount
    expect 1 '' liquidfsck --recover new "$(url)/0"
    comes_back_whole new
}

test_a_rollback_is_followed_by_a_recovery_under_a_follower() {
    local first
    volume_with_the_tree 6
    fragments >before
    echo 'first file' >mnt/first
    unmount
    liquidctl follow follower "$(url)/0"
    mount_at follower view
    exec {first}<view/first
    fragments | comm -13 before - | xargs rm
    hear liquidfsck --recover rolled "$(url)/0"
    obey rollback NODE...="$(url)/0"
    heard 'Rolled back'
    expect 1 '' liquidfsck --recover new "$(url)/0"
    mount_at new mnt
    echo 'other file' >mnt/other
    liquidctl sync mnt
    liquidctl sync view
    await test -e view/other
    hear cat <&"$first"
    never_heard other
    has_the_tree view
    comes_back_whole new
}

test_two_copies_of_the_state_directory_sync_at_once() {
    local winner=vol loser=other
    make_tree
    make_volume 6
    cp -a vol copy
    mount_volume
    mount_at copy other
    rsync -aH --exclude man tree mnt
    rsync -aH tree other
    spawn race liquidctl sync other
    liquidctl sync mnt || true
    await ended race
    if ! liquidctl sync mnt; then winner=copy loser=mnt; fi
    hear liquidctl status $loser
    heard 'stale.*Copy out'
    rsync -aH $loser/tree rescued
    force_unmount $loser
    [[ $winner == vol ]] || { unmount other && mount_at copy mnt; }
    rsync -aH rescued/tree mnt
    comes_back_whole $winner
}

run_tests "$@"
