#!/usr/bin/env bash
# The repair queue, the scrub, and repair under faults.
# sanitizers: asan tsan
# under tsan: bad_symbol scrub twice_over side_by_side
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

wipe() { # NODE...: as if each had a new disk
    destroy "${@/#/nodes/}"
    liquidctl node replace --blank vol >/dev/null
}

fill() { # SIZE
    random_file data "$1"
    cp data mnt/
    liquidctl sync mnt
}

# The largest fragments are those of files, not of the metadata.
largest_fragment() { find_live "nodes/$1" -path '*/data/*' -type f -printf '%s %p\n' | sort -n | tail -n 1 | cut -d' ' -f2; }
is_whole() { status_is '.objects.degraded == 0 and .health == "ok"'; }

test_one_replaced_node_of_120_starts_no_burst() {
    make_volume 120 --set object_size=1MiB
    mount_volume
    fill 4M
    wipe 7
    await status_is '.repair.state == "waiting" and .objects.degraded == 4'
    remount
    status_is '.health == "ok" and .objects.queued == 4 and .repair.read_bytes < 1000000'
    status_is '.repair.rate_bytes_per_second > 0 and .repair.done_in_seconds > 30 * 86400'
    expect 0 'waiting by design' liquidctl status mnt
    expect 0 'await their repair' liquidfsck mnt

    liquidctl set mnt repair_policy=fixed repair_rate=100MiB/s
    await is_whole
}

test_time_spent_unmounted_counts_toward_the_schedule() {
    make_volume 12 --set repair_policy=fixed --set repair_rate=1KiB/s
    mount_volume
    fill 1M
    unmount
    wipe 3
    status_is '.repair.state == "paused" and .repair.done_in_seconds > 900'
    # A wall clock that jumps back does nothing; one that has gone on brings the object's turn.
    assert_ge "$(later -1d liquidctl status --json vol | jq '.repair.done_in_seconds | floor')" 900
    assert_eq "$(later +1h liquidctl status --json vol | jq '.repair.done_in_seconds | floor')" 0
}

three_nodes_fail() {
    wipe 0 1 2
    await status_is '.repair.state == "waiting" and .objects.queued == 1'
}

# The same nodes fail twice. Only a memory of the first time makes the second more alarming.
test_the_history_of_failures_survives_a_restart() {
    local first_rate
    make_volume 48
    mount_volume
    fill 1M
    three_nodes_fail
    first_rate=$(status .repair.rate_bytes_per_second)
    liquidctl repair mnt
    remount
    three_nodes_fail
    status_is ".repair.rate_bytes_per_second > 1.2 * $first_rate"
}

later() { # OFFSET COMMAND...
    DONT_FAKE_MONOTONIC=1 faketime -f "$1" env PATH="$ROOT/build/bin:$PATH" "${@:2}"
}

test_a_repair_reads_an_object_once_however_much_it_rebuilds() {
    local before
    make_volume 60 --set repair_max_rate=1B/s
    mount_volume
    fill 16M
    unmount
    wipe {3..14}
    before=$(status .repair.read_bytes)
    expect 0 'Repaired' liquidctl repair vol
    assert_le $(($(status .repair.read_bytes) - before)) $(((16 << 20) * 115 / 100))
    is_whole
    destroy nodes/{15..32}
    mount_volume
    cmp data mnt/data
}

test_nothing_is_read_for_fragments_that_have_no_node_to_go_to() {
    make_volume 12
    mount_volume
    fill 2M
    destroy nodes/5
    expect 1 'node replace --blank' liquidctl repair mnt
    status_is '.repair.read_bytes == 0 and .repair.state == "stuck"'
}

test_one_hopeless_object_does_not_hold_up_a_hundred() {
    local name
    make_volume 12 --set object_size=64KiB
    mount_volume
    random_file doomed 64K
    cp doomed mnt/
    liquidctl sync mnt
    name=$(object_of mnt/doomed)
    fill 12800K
    unmount
    rm nodes/{0..4}/*/data/"$name"*
    wipe 11
    assert_ge "$(status .objects.degraded)" 101
    mount_volume
    await status_is '.objects.degraded == 1 and .objects.lost == 1 and .health == "data-lost"'
    cmp data mnt/data
}

test_objects_that_are_repaired_side_by_side_are_each_done_once() {
    local name most
    make_volume 6 --set object_size=64KiB
    mount_volume
    fill 1M
    random_file doomed 64K
    cp doomed mnt/
    liquidctl sync mnt
    name=$(object_of mnt/doomed)
    unmount
    rm nodes/{0,1}/*/data/"$name"*
    wipe 5
    most=$(status '.repair.objects + .objects.degraded - 1')
    expect 1 '' liquidctl repair vol
    status_is ".objects.degraded == 1 and .repair.objects >= 8 and .repair.objects <= $most"
    destroy nodes/{0,1}
    mount_volume
    cmp data mnt/data
}

damage() { printf 'rot' | dd of="$1" bs=1 seek=5000 conv=notrunc status=none; }
charged() { liquidctl node list --json vol | jq -c '[.nodes[] | select(.bad_symbols > 0) | .location]'; }

test_a_bad_symbol_found_by_a_read_is_charged_and_rewritten() {
    local fragment
    make_volume 6
    mount_volume
    fill 1M
    remount
    fragment=$(largest_fragment 1)
    cp "$fragment" sound
    damage "$fragment"
    # On a busy machine, a read may do without a node that answers late.
    for _ in 1 2 3; do
        cmp data mnt/data
        [[ $(charged) == '[]' ]] || break
        remount
    done
    await cmp sound "$fragment"
    assert_eq "$(charged)" "[\"$(url)/1\"]"
}

test_the_scrub_finds_what_no_read_would() {
    local fragment
    make_volume 6
    mount_volume
    fill 1M
    fragment=$(largest_fragment 5)
    cp "$fragment" sound
    damage "$fragment"
    liquidctl set mnt scrub_interval=1s
    await cmp sound "$fragment"
    assert_eq "$(charged)" "[\"$(url)/5\"]"
}

fragments_on() { find "$1" -path '*/data/*' -type f | wc -l; }
has_fragments() { (($(fragments_on "$1") >= $2)); }

# The source and the target have servers of their own.
test_the_daemon_a_source_and_the_target_are_killed_in_mid_repair() {
    local victim step=0
    serve && serve source && serve target
    mkfs.liquidfs --set object_size=256KiB --set probe_interval=200ms --set repair_max_rate=3MiB/s \
        vol "$(url source)/0" "$(url target)/0" "$(url)/{0..3}" >mkfs.log
    mount_volume
    fill 12M
    destroy target/0
    liquidctl node replace mnt "$(url target)/0"
    for victim in mnt source target; do
        await has_fragments target $((++step * 8))
        stop "$victim"
        if [[ $victim == mnt ]]; then mount_volume; else serve "$victim"; fi
    done
    await is_whole
    unmount
    expect 0 '' liquidfsck --deep vol
    assert_eq "$(fragments_on target)" "$(fragments_on source)"
    destroy nodes/{0,1}
    mount_volume
    cmp data mnt/data
}

test_frozen_servers_leave_a_read_interruptible_and_ls_answering() {
    make_volume 6 --set io_timeout=1h
    mount_volume
    fill 8M
    remount
    signal STOP nodes
    spawn first cat mnt/data
    spawn second cmp data mnt/data
    await grep -q '^State:.*[DS]' "/proc/$(pid_of first)/status"
    assert_eq "$(ls mnt)" data
    stop first TERM
    pid_of second >/dev/null
    signal CONT nodes
    await ended second
    assert_eq "$(cat second.log)" ""
}

keep_busy() {
    local round=0
    until [[ -e enough ]]; do
        random_file "expected/$((round % 8))" $((RANDOM * 8 + 1)) $round
        cp "expected/$((round++ % 8))" mnt/files/
        dd if=mnt/data iflag=direct bs=1M status=none | cmp - data
    done
    touch survived
}

test_every_node_is_replaced_twice_over_under_reads_and_writes() {
    local first
    make_volume 12 --set object_size=512KiB --set commit_interval=300ms --set cache_size=4MiB \
        --set probe_interval=300ms
    mount_volume
    fill 6M
    mkdir expected mnt/files
    spawn user keep_busy
    for first in 0 2 4 6 8 10 0 2 4 6 8 10; do
        wipe "$first" $((first + 1))
        await is_whole
    done
    touch enough
    await ended user
    [[ -e survived ]]
    remount
    cmp data mnt/data
    diff -r expected mnt/files
}

run_tests "$@"
