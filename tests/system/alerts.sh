#!/usr/bin/env bash
# Alerts, events, the scrub and status, as an owner meets them.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"

# Each message becomes a line of ./told.
teller() {
    echo "echo \"\$LIQUIDFS_ALERT_CHANGE \$LIQUIDFS_ALERT_ID \$LIQUIDFS_ALERT_LEVEL" \
        "[\$LIQUIDFS_ALERT_ALL] \$LIQUIDFS_ALERT_SUMMARY \$LIQUIDFS_ALERT_ACTION\" >>$WORK/told"
}

listen() { : >told && liquidctl set vol probe_interval=100ms alert_command="$(teller)" "$@"; }
told() { grep -E -e "$1" told; } # PATTERN
messages() { wc -l <told; }
alerts_are() { status_is "[.alerts[].id] == (\"$1\" | split(\" \"))" "${2:-vol}"; } # IDS [TARGET]
says() { expect "$1" "$2" flatten "${@:3}"; }                                       # STATUS PATTERN COMMAND...
flatten() { "$@" 2>&1 | tr -s ' \n' ' '; }
later() { DONT_FAKE_MONOTONIC=1 faketime -f "$1" env PATH="$ROOT/build/bin:$PATH" "${@:2}"; } # OFFSET COMMAND...
largest_fragment() { find "nodes/$1" -path '*/data/*' -type f -printf '%s %p\n' | sort -n | tail -1 | cut -d' ' -f2; }
damage() { printf 'rot' | dd of="$1" bs=1 seek=5000 conv=notrunc status=none; }

store() { # SIZE
    random_file data "$1"
    cp data mnt/
    liquidctl sync mnt
}

# Runs the command of an alert's action that matches, just as it is printed.
obey() { # ID PATTERN
    eval "$(status ".alerts[] | select(.id == \"$1\").action" | grep -oE "'liquid[^']*'" | tr -d "'" |
        grep -m1 -e "$2" || echo false)"
}

test_a_sound_shelf_has_no_alert_no_jargon_and_no_goal() {
    make_volume 6
    [[ $(<mkfs.log) == *'about 1 in 5,900'* && $(<mkfs.log) != *goal* ]] || fail "$(<mkfs.log)"
    mount_volume
    store 1M
    alerts_are ''
    says 0 'None needed.*odds: about 1 in 5,900 of losing data in ten years' liquidctl status mnt
    ! liquidctl status mnt | grep -iE 'MTTDL|worst|foreign|blank|fragments \||[0-9]e[0-9]|goal|warning' || fail jargon
    says 0 'objects:.*goal of 1.0e7 years is not met: the MTTDL' liquidctl status --verbose mnt
    expect 0 '^LIQUIDFS OK - All data is whole. \| margin=2 ' liquidctl status --check mnt
    expect 0 'No alerts' liquidctl alert list mnt
    says 0 'odds: about 1 in' liquidsim plan mnt
    says 0 'MTTDL.*goal: 1.0e7 years, which is not met' liquidsim plan --verbose mnt
    {
        liquidsim plan mnt
        liquidsim plan --survive 1 4TB 4TB 8TB
        mkfs.liquidfs --survive 1 other "$(url)/other/{1..3}"
    } >plans
    assert_eq "$(grep -c 'of losing data in ten years' plans)" 3 odds
    ! grep -iE 'MTTDL|mean time|goal|would meet' plans || fail jargon
    liquidctl set mnt durability=1e7y
    says 0 'goal: about 1 in .* not met.*--k [0-9] would meet it' liquidsim plan mnt
    says 0 "goal that you set.*'liquidsim plan $WORK/vol'" liquidctl status mnt
    assert_eq "$(liquidsim plan --json "$WORK/vol" | jq -c '[.nodes, .code.k]')" '[6,4]'
    assert_eq "$(liquidsim plan --json --k 3 mnt | jq -c '[.nodes, .code.k]')" '[6,3]'
    expect 1 'not a liquidfs volume' liquidsim plan nodes
    drop_mount
    expect 2 '^LIQUIDFS CRITICAL - ' liquidctl status --check mnt
}

test_a_dead_host_makes_one_message_and_its_return_another() {
    serve && serve host
    mkfs.liquidfs vol "$(url host)/{0..13}" domain=store1 "$(url)/{0..27}" domain=store2 \
        "$(url)/{28..59}" domain=store3 >mkfs.log
    listen
    mount_volume
    store 1M
    stop host
    await told "node-silent=warning.*All 14 nodes on store1 do not answer.*$(url host)/0, "
    assert_eq "$(liquidctl alert list --json mnt | jq -c .alerts)" "$(status '.alerts | tojson')"
    status_is '.alerts[] | select(.id == "node-silent") | (.nodes | length) == 14 and .since != null'
    expect 0 'liquidfs_alert\{[^}]*id="node-silent",level="warning"\} 1' liquidctl metrics mnt
    liquidctl metrics mnt | promtool check metrics
    serve host
    await told '^cleared .*node-silent=cleared'
    assert_eq "$(messages)" 2
    expect 0 'mounted.*node-silent raised: All 14.*node-silent cleared' liquidctl events mnt
}

test_a_lost_node_without_a_spare_is_told_though_health_is_ok() {
    serve && serve host && serve other
    mkfs.liquidfs vol "$(url host)/0" "$(url other)/0" "$(url)/{2..119}" >mkfs.log
    listen lost_after=1s
    mount_volume
    store 1M
    stop host
    await told "node-lost=warning repair-stuck=warning.*$(url host)/0.*node add --spare"
    status_is '.health == "ok" and .action != "None needed."'
    expect 1 '^LIQUIDFS WARNING - \[node-lost\]' liquidctl status --check mnt
    ! told 'node-silent=cleared' || fail "a node that is lost now was told as good news"
    liquidctl node add --spare mnt "$(url)/spare{1..2}"
    await told 'node-lost=cleared'
    stop other
    await told "spare-used=warning.*$(url other)/0.*a spare has taken its place"
    await alerts_are ''
}

test_an_acknowledged_alert_is_quiet_until_it_worsens_and_others_come_daily() {
    serve && serve a && serve b
    mkfs.liquidfs vol "$(url a)/0" "$(url b)/0" "$(url)/{2..17}" >mkfs.log
    listen lost_after=1y
    mount_volume
    stop a
    await told '^raised node-silent warning'
    unmount
    later +25h liquidctl set vol log_level=info
    mount_volume
    await told '^reminder node-silent warning'

    expect 1 "no alert 'node-lost' stands; these do: node-silent" liquidctl alert ack mnt node-lost
    liquidctl alert ack mnt node-silent
    expect 0 'OK - \[node-silent, acknowledged\]' liquidctl status --check mnt
    unmount
    later +75h liquidctl set vol heartbeat_command="echo >>$WORK/beats"
    mount_volume
    await awk 'END { exit NR < 3 }' beats
    assert_eq "$(messages)" 2
    stop b
    await told "^worsened node-silent warning.*$(url b)/0"
    status_is '.alerts[0].acknowledged == false'
}

test_a_mistyped_command_is_refused_and_a_failing_one_is_shown_and_retried() {
    make_volume 6 --set probe_interval=100ms
    expect 1 'alert_command is not set' liquidctl alert test vol
    expect 1 "health_command: there is no program 'mial'" liquidctl set vol 'health_command=echo "a|b" | mial root'
    expect 1 "no program '/no/such'" liquidctl set vol 'heartbeat_command=/no/such x'
    expect 1 'alert_command: the shell cannot read it' liquidctl set vol 'alert_command=echo "open'
    expect 1 "no program 'mial'" mkfs.liquidfs --set alert_command=mial other a b c
    liquidctl set vol 'alert_command=cd /tmp && ./unknown' 'heartbeat_command=true || unknown'

    liquidctl set vol alert_command="cat $WORK/relay && $(teller)"
    expect 1 'alert_command failed: it exited with status 1: cat: .*relay' liquidctl alert test vol
    alerts_are alert-command-failed
    touch relay
    expect 0 'has succeeded' liquidctl alert test vol
    told '^test test warning .*This is a test'
    alerts_are ''

    rm relay
    mount_volume
    mv nodes/1 away
    await status_is '.alerts | any(.id == "alert-command-failed" and (.summary | test("relay")))'
    unmount
    mount_volume
    touch relay
    await told '^raised .*node-empty=warning'
    await status_is '.alerts | all(.id != "alert-command-failed")'
    ! liquidctl events mnt | grep 'set.*relay' || fail "a command, which may hold a password, was kept"
}

test_a_full_volume_says_so() {
    need_root "for small disks"
    for disk in 1 2 3; do small_disk "d$disk" 12M; done
    mkfs.liquidfs vol "$WORK/d{1..3}/node" >mkfs.log
    listen settle_time=0s
    mount_volume
    random_file data 30M
    expect error 'No space left' dd if=data of=mnt/data bs=64k conv=fsync
    liquidctl sync mnt
    await told 'nearly-full critical.*The volume is (full|9[89]% full)'
    status_is '.health == "ok" and (.summary | test("full")) and (.action | test("Delete files"))'
    expect 2 CRITICAL liquidctl status --check mnt
    rm mnt/data
    liquidctl gc mnt
    await told '^cleared nearly-full'
}

test_the_days_until_full_follow_from_the_growth() {
    need_root "for small disks"
    for disk in 1 2 3; do small_disk "d$disk" 32M; done
    mkfs.liquidfs --set metrics_file=metrics vol "$WORK/d{1..3}/node" >mkfs.log
    mount_volume
    await test -e metrics
    store 12M
    status_is '.space.days_until_full == null'
    unmount
    says 0 'full in about 4 days' later +1d liquidctl status vol
}

test_a_scrub_finds_and_mends_bad_data_whose_count_can_be_cleared() {
    local fragment
    make_volume 6
    mount_volume
    store 1M
    unmount
    says 0 'scrub: none yet' liquidctl status vol
    says 1 'scrub-overdue.*46 days' later +46d liquidctl status --check vol
    fragment=$(largest_fragment 5)
    cp "$fragment" sound
    damage "$fragment"
    expect 0 'found 1 bad fragment.*Repaired 1 object' liquidctl scrub vol
    cmp sound "$fragment"
    says 0 "Node 6 \($(url)/5.* has returned bad data.*scrub: the last ended 20.*found 1 bad fragment" liquidctl status vol
    expect 0 'no bad data' obey node-bad-data scrub
    liquidctl node clear vol 1
    alerts_are node-bad-data
    obey node-bad-data 'node clear'
    alerts_are ''

    mount_volume
    damage "$fragment"
    liquidctl set mnt scrub_interval=1s
    await sh -c "liquidctl events mnt | grep -c 'found 1 bad fragment' | grep -x 2"
    liquidctl set mnt scrub_interval=0
    for node in 0 1 2; do damage "$(largest_fragment $node)"; done
    expect 1 '1 object could not be read' liquidctl scrub mnt
}

test_a_recovered_volume_asks_for_a_scrub_and_invents_no_age() {
    make_volume 6
    mount_volume
    store 100K
    unmount
    rm -r vol
    expect 1 'now the writer' liquidfsck --recover vol "$(url)/0"
    says 0 'not been verified since this state directory became the writer' liquidctl status vol
    status_is '.scrub.oldest_seconds == null' vol
    assert_eq "$(liquidctl metrics vol | grep -c scrub_oldest)" 0 "metrics of an unknown age"
    obey scrub-overdue scrub
    alerts_are ''
    status_is '.scrub.oldest_seconds | . >= 0 and . < 600' vol
    expect 0 scrub_oldest_seconds liquidctl metrics vol
}

test_a_slow_node_is_told_and_so_is_its_recovery() {
    serve_faulty
    make_volume 6
    listen
    mount_volume
    fault nodes/2 trickle PUT
    store 4M
    await told '^raised node-slow .*is too slow'
    heal nodes/2
    await told '^cleared node-slow'
}

test_a_disk_that_turns_read_only_is_told_and_so_is_its_recovery() {
    mkdir nodes nodes/2
    small_disk nodes/2 16M
    make_volume 6
    listen
    mount_volume
    store 100K
    mount -o remount,ro nodes/2
    await told '^raised .*node-read-only'
    says 0 'Node 3 .* is read-only' liquidctl alert list mnt
    mount -o remount,rw nodes/2
    await told '^cleared'
    await alerts_are ''
}

test_a_dead_disk_is_named_by_what_it_said_before() {
    local device
    need_root "for a disk with a serial number"
    loop_disk shelf 16M
    device=$(findmnt -rno MAJ:MIN shelf)
    mkdir -p "block/$device/device"
    echo 'WDC WD80EFAX    ' >"block/$device/device/model"
    printf '\0\x80\0\x0c    VAGK1234' >"block/$device/device/vpd_pg80"
    mount --bind block /sys/dev/block
    on_clean_up umount /sys/dev/block
    serve && serve shelf
    mkfs.liquidfs vol "$(url shelf)/0" "$(url)/{1..5}" >mkfs.log
    stop shelf
    says 0 "Node 1 \($(url shelf)/0, WDC WD80EFAX, serial VAGK1234, disk at $WORK/shelf on $HOSTNAME\) does not answer" \
        liquidctl status vol
    expect 0 'WDC WD80EFAX VAGK1234' liquidctl node list vol
    assert_eq "$(liquidctl node list --json vol | jq -r '.nodes[0] | "\(.host) \(.path) \(.model) \(.serial)"')" \
        "$HOSTNAME $WORK/shelf WDC WD80EFAX VAGK1234"
}

test_a_rebuild_tells_how_far_it_is() {
    make_volume 6 --set object_size=256K --set repair_max_rate=1MiB/s --set probe_interval=100ms
    mount_volume
    store 4M
    destroy nodes/1
    await status_is '.nodes.blank == 1'
    obey node-empty 'node replace'
    await sh -c "liquidctl status mnt | grep -E 'repair: rebuilding, [1-9][0-9]%, [0-9] seconds? left'"
    await sh -c "liquidctl events mnt | grep 'the rebuild is done'"
    says 0 'liquidctl node replace --blank.* rebuilding 4' liquidctl events mnt
    status_is '.repair.rebuilt_percent == null'
}

test_the_log_file_has_times_and_paths_and_events_tell_of_a_crash() {
    make_volume 3 --set io_timeout=1s
    mount_volume
    mkdir mnt/films
    random_file mnt/films/$'a\nb' 1M
    expect 1 "own mount" liquidctl set mnt log_file=mnt/log
    expect 1 "is a directory" liquidctl set mnt log_file=nodes
    liquidctl set mnt log_file=daemon.txt
    liquidctl sync mnt
    drop_mount
    mount_volume
    grep -E "^20[0-9-]+T[0-9:]+Z info: mounted" daemon.txt
    mv daemon.txt rotated.txt
    stop nodes
    expect error 'Input/output error' cat mnt/films/*
    grep -F 'Z error: cannot read /films/a\x0ab: ' daemon.txt
    assert_eq "$(liquidctl events --json mnt | jq -r '.events[] | select(.kind == "mount" and .level == "warning").message')" \
        'the last mount ended in a crash, a kill or a power cut'
}

test_a_follower_notices_a_quiet_writer() {
    make_volume 3
    liquidctl follow reader "$(url)/0"
    alerts_are '' reader
    says 1 'writer-quiet.*nothing new from its writer for 2 days' later +2d liquidctl status --check reader
    says 0 OK later +2d liquidctl status --check -o writer_quiet_after=0 reader
}

run_tests "$@"
