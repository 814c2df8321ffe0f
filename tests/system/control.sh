#!/usr/bin/env bash
# liquidctl: settings, status, alerts and mistakes.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

test_settings_are_kept_overridden_and_reset() {
    make_volume 3 --set commit_interval=90s
    assert_eq "$(liquidctl get vol commit_interval)" 90s
    assert_eq "$(liquidctl get vol object_size)" 32MiB
    liquidctl set vol ' Object_Size = 8 mib ' compression=ZSTD:9
    mount_volume -o object_size=1M
    assert_eq "$(liquidctl get mnt object_size)" 1MiB
    assert_eq "$(liquidctl get --json mnt | jq -r .compression)" zstd:9
    liquidctl set mnt commit_interval=default
    unmount
    expect 0 'object_size=8MiB.*commit_interval=30s' liquidctl get vol
}

test_what_get_prints_set_takes() {
    local all
    make_volume 3
    mapfile -t all < <(liquidctl get vol)
    liquidctl set vol "${all[@]}"
    assert_eq "$(liquidctl get vol)" "$(printf '%s\n' "${all[@]}")"
}

test_the_manual_has_every_setting() {
    local key
    make_volume 3
    for key in $(liquidctl get vol | cut -d= -f1); do
        grep -qE "^\| ([a-z_]+, )?${key}[ ,]" "$ROOT/man/liquidfs-settings.5.md" || fail "$key"
    done
}

test_the_manual_has_every_key_of_the_json() {
    local key keys page
    page=$(sed -n '/^# JSON/,$p' "$ROOT/man/liquidctl.1.md")
    mkfs.liquidfs vol a b c >mkfs.log
    mount_volume
    echo data >mnt/file
    liquidctl sync mnt
    keys=$({ liquidctl status --json mnt && liquidctl node list --json mnt && liquidctl info --json mnt; } |
        jq -rs '[.. | objects | keys[]] | unique[]')
    for key in $keys; do
        [[ $page == *[\ *]"${key}"[\ ,:*]* ]] || fail "$key"
    done
}

test_a_mistake_is_named_and_changes_nothing() {
    local before
    make_volume 3
    mount_volume
    before=$(liquidctl get mnt)
    expect 1 'did you mean lost_after' liquidctl set mnt fsync=cluster lost_afetr=1h
    expect 1 "lost_after: '5 parsecs' is not a time" liquidctl set mnt 'lost_after=5 parsecs'
    expect 1 'at least 1B/s' liquidctl set mnt repair_rate=0
    expect 1 'not one of regulated, fixed' liquidctl set mnt repair_policy=eager
    expect 1 'metrics_file: cannot use .*/nowhere' liquidctl set mnt metrics_file=nowhere/m.prom
    expect 1 'needs a value' liquidctl set mnt fsync
    expect 1 'encrypted' liquidctl set mnt fsync=cluster key_file=/dev/null
    assert_eq "$(liquidctl get mnt)" "$before"
    expect 1 'did you mean durability' liquidctl get mnt durabilty
    expect 2 "did you mean 'status'" liquidctl stauts mnt
    expect 2 "did you mean 'node list'" liquidctl nodes list mnt
    expect 2 'unknown option -json; did you mean --json' liquidctl status --key-file=x mnt -json
    expect 2 'unknown option -x' liquidctl status --json -xy mnt
    expect 2 'option --json takes no value' liquidctl status mnt --json=yes
    expect 2 'option --nodes needs a value' liquidctl node add mnt --nodes
    expect 2 "has no option --json" liquidctl sync --json mnt
    expect 1 'inside VOLUME or its mount' liquidctl node add --spare mnt mnt/node
    expect 1 'inside VOLUME or its mount' liquidctl node replace vol 1 mnt/node
    expect 1 'comes before the nodes' liquidctl follow "$(url)/0" reader
    expect 1 'not a liquidfs mount point' liquidctl umount nodes
    expect 1 'not in a liquidfs mount' liquidctl info nodes
    (cd mnt && expect 1 'busy' liquidctl umount "$WORK/mnt")
}

test_a_follower_unmounts_without_its_nodes() {
    mkfs.liquidfs vol a b c >mkfs.log
    liquidctl follow reader a
    mount_at reader mnt
    destroy a b c
    expect 1 '' liquidctl sync mnt
    unmount
}

test_umount_ends_a_daemon_that_another_namespace_still_holds() {
    need_root "for a mount namespace"
    make_volume 3
    mkdir mnt && mount -t tmpfs below mnt && touch mnt/underneath
    mount_volume
    spawn container unshare -m sh -c 'touch entered && exec sleep infinity'
    await test -e entered
    echo kept >mnt/file
    unmount
    assert_eq "$(ls mnt)" underneath
    mount_volume
    assert_eq "$(<mnt/file)" kept
}

test_every_program_has_help_and_a_version() {
    local program
    for program in liquidfs mkfs.liquidfs liquidctl liquidfsck liquidnode liquidsim; do
        expect 0 "[Uu]sage: $program" "$program" --help
        expect 0 "^$program [0-9]+\." "$program" --version
    done
}

test_output_that_cannot_be_written_fails_and_a_closed_pipe_does_so_quietly() {
    local status=0
    make_volume 3
    expect 1 'cannot write to standard output: No space' bash -c 'liquidctl get vol >/dev/full'
    mkfifo pipe
    exec {reader}<>pipe
    exec {writer}>pipe {reader}<&-
    liquidctl get vol 1>&"$writer" 2>errors || status=$?
    assert_eq "$status $(<errors)" '1 '
}

test_a_volume_at_a_long_and_odd_path_is_reached_and_shown_as_text() {
    local dir
    dir=$WORK/$(printf 'x%.0s' {1..120})/$'a b,"c"\\d\e[31m\xff'
    mkdir -p "${dir%/*}"
    serve
    mkfs.liquidfs "$dir" "$(url)/{0..2}" >mkfs.log
    mount_at "$dir" mnt
    status_is '.mounted and (.volume | endswith("d\\x1b[31m\\xff"))' mnt
    [[ $(liquidctl status mnt) != *$'\e'* ]]
    liquidctl metrics "$dir" | promtool check metrics
    unmount
}

test_status_counts_failure_domains_and_claims_no_more_than_it_knows() {
    local host
    serve
    for host in a b c d; do echo "$(url)/$host{1..3} domain=$host"; done >list
    mkfs.liquidfs --nodes list spread >mkfs.log
    status_is '.margin == {nodes: 4, domains: 1} and .nodes.domains == 4' spread
    mv nodes/a1 nodes/b1 .
    status_is '.margin == {nodes: 2, domains: 0}' spread
    make_volume 3
    expect 0 'All nodes are on one host.*goal of 1.0e7 years is not met' liquidctl status --verbose vol
    status_is '.health == "ok" and .repair.goal_years == 1e7 and .repair.goal_met == false and .repair.mttdl_years < 1e7'
}

test_a_change_of_health_runs_the_command_and_shows_in_the_metrics() {
    make_volume 3 --set probe_interval=50ms --set metrics_file=metrics.prom \
        --set health_command="echo \$LIQUIDFS_PREVIOUS_HEALTH \$LIQUIDFS_HEALTH >>$WORK/changes"
    mount_volume
    await grep -q 'liquidfs_health{.*state="ok"} 1' metrics.prom
    mv nodes/1 away
    await grep -qx 'ok at-risk' changes
    await grep -q "liquidfs_node_up{.*node=\"$(url)/1\".*} 0" metrics.prom
    promtool check metrics <metrics.prom
    mv away nodes/1
    await grep -qx 'at-risk ok' changes
    assert_eq "$(wc -l <changes)" 2
}

test_local_settings_never_come_back_from_the_nodes() {
    make_volume 3 --set health_command=true --set lost_after=2h
    expect 1 '' liquidfsck --recover new "$(url)/0"
    assert_eq "$(liquidctl get new lost_after)" 2h
    assert_eq "$(liquidctl get new health_command)" ""
}

run_tests "$@"
