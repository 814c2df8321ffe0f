#!/usr/bin/env bash
# A workload is cut again and again, and what is left is compared with a model (tests/tools/
# crash-model.c). CRASH_CUTS sets the number of cuts in each test, and CRASH_SEED the choices.
# Each test reports what its cuts interrupted, and fails if they missed some kind of work.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"

CUTS=${CRASH_CUTS:-7}
SEED=${CRASH_SEED:-1}
NODES=6
SPARE_CUTS=20 # for a short command that keeps ending before its cut
WORKS=(upload checkpoint compaction repair commit)
exec {REPORT}>&1

# Small objects and frequent commits, so that any instant is inside an upload or a checkpoint.
BUSY=(--set object_size=256KiB --set staging_size=4MiB --set commit_interval=100ms
    --set log_level=debug)

begin() { # [MKFS-OPTION]...
    RANDOM=$SEED
    mkdir -p local
    ln -s local/vol vol
    serve
    mkfs.liquidfs "${BUSY[@]}" "$@" local/vol "$(url)/{0..$((NODES - 1))}" >mkfs.log
    mount_volume
    coproc MODEL { exec crash-model mnt "$SEED" ${WORKLOAD:+"$WORKLOAD"}; }
    adopt model "$MODEL_PID"
    # A coprocess's own descriptors vanish when it ends, and with them its last words.
    exec {FROM_MODEL}<&"${MODEL[0]}" {TO_MODEL}>&"${MODEL[1]}"
}

tell() { echo "$1" >&"$TO_MODEL"; }

ask() { # COMMAND
    local answer
    tell "$1"
    read -r -u "$FROM_MODEL" answer || fail "the model gave up"
    echo "$answer"
}

pick() { local choices=("$@") && PICKED=${choices[RANDOM % $#]}; }
random_instant() { sleep "$(printf '0.%03d' $((RANDOM % ${1:-300})))"; } # [LIMIT-MS]

# Prints the work that had begun at the cut, or by now, and has not come to a good end.
open_work() { # PROCESS
    awk '$0 == "CUT" { cut = 1 }
         { sub(/^[-0-9]+T[:0-9]+Z /, "") }
         $4 == "begins" && !cut { open[$2 " " $3] }
         $4 == "ends" || ($4 == "fails" && !cut) { delete open[$2 " " $3] }
         END { for (work in open) print work }' "$1.log" | cut -d' ' -f1 | sort -u
}

# Returns as soon as the log on standard input shows that the work begins, or fails after a second.
see_begin() { # WORK
    local line idle=0
    while ((idle < 1000)); do
        if read -r line; then
            [[ $line != *": $1 "*" begins" ]] || return 0
        else
            pause 0.001
            idle=$((idle + 1))
        fi
    done
    return 1
}

# Some work takes too few milliseconds for chance to hit it. This freezes the daemon a moment after
# the work begins. If it was too late, it lets the daemon go on, and fails.
freeze_in() { # WORK
    local line
    {
        while read -r line; do continue; done
        see_begin "$1" || return 1
    } <mnt.log
    ((RANDOM % 2)) || pause "0.00$((RANDOM % 10))"
    signal STOP mnt
    [[ $'\n'$(open_work mnt)$'\n' == *$'\n'$1$'\n'* ]] || { signal CONT mnt && return 1; }
}

mark_cut() { echo CUT >>"$1.log"; } # PROCESS

note_hits() { { open_work "$1" && echo cuts; } >>hits; } # PROCESS
was_hit() { grep -qsx "$1" hits; }                       # WORK

report_hits() { # WORK...: that the cuts must have hit
    local work
    echo "# $(sort hits | uniq -c | xargs)" >&"$REPORT"
    for work; do
        assert_ge "$(grep -cx "$work" hits)" $((CUTS < 40 ? 1 : 2)) "cuts inside $work"
    done
}

erase_fragments() { rm -f nodes/0/*/data/*; }

again_and_again() { # COMMAND [PREPARATION]
    while "${2:-true}" && liquidctl "$1" vol; do :; done
}

start_activity() { # WORK
    case $1 in
    upload) ;;
    commit) spawn activity again_and_again sync ;;
    compaction | checkpoint) spawn activity again_and_again gc ;;
    repair) spawn activity again_and_again repair erase_fragments ;;
    esac
}

# The loop's liquidctl would open the VOLUME itself once the daemon is gone.
end_activity() {
    local pid children=()
    pid=$(pid_of activity) || return 0
    kill -STOP "$pid" 2>/dev/null || return 0
    read -ra children <"/proc/$pid/task/$pid/children" || true
    kill -KILL "${children[@]}" "$pid" 2>/dev/null || true
    await flock -n local/vol true
}

# The first cut at each kind of work is aimed, and so is every other one after that.
cut_once() { # WORK CUT...
    local kind
    echo "during $1: ${*:2}"
    ask run
    start_activity "$1"
    if was_hit "$1" && ((RANDOM % 2)); then random_instant; else await freeze_in "$1"; fi
    tell cut
    mark_cut mnt
    for kind in "${@:2}"; do
        case $kind in
        daemon) stop mnt ;;
        servers) stop nodes ;;
        volume-power) power-cut local "$(pid_of mnt)" && stop mnt ;;
        nodes-power) power-cut nodes "$(pid_of nodes)" && stop nodes ;;
        esac
    done
    ended mnt || signal CONT mnt
    [[ $* != *nodes-power* ]] || power_on nodes
    pid_of nodes >/dev/null || serve
    ask stop
    drop_mount
    note_hits mnt
    mv mnt.log last-mnt.log
    end_activity || true
    [[ $* != *volume-power* ]] || power_on local
}

# Whatever the cuts left, all of it reaches the nodes, is sound there, and can be recovered.
finish() { # [RECOVERY-OPTION]...
    liquidctl repair vol
    liquidctl gc vol
    unmount
    expect 0 '' liquidfsck --deep vol
    assert_eq "$(ls vol/staging)" "" "what is left in the staging area"
    rm -r local/vol
    expect 1 'commit' liquidfsck --recover "$@" local/vol "$(url)/1"
    mount_volume
    ask check
}

# Work may outlive a cut of the nodes alone. So each kind first gets the first cut of the list,
# which ends the daemon.
cut_many() { # CUT...: each a list of words
    local cut work
    for ((cut = 0; cut < CUTS || cut < ${#WORKS[@]}; cut++)); do
        work=${WORKS[cut % ${#WORKS[@]}]}
        if was_hit "$work"; then pick "$@"; else PICKED=$1; fi
        # shellcheck disable=SC2086 # the words of one cut
        cut_once "$work" $PICKED
        mount_volume
        ask check
    done
    report_hits "${WORKS[@]}"
}

loop_disks() {
    loop_disk local 96M
    loop_disk nodes 256M
}

test_killed_daemon_and_servers() {
    begin
    cut_many daemon daemon servers 'servers daemon'
    finish
}

test_power_cuts() {
    loop_disks
    begin
    cut_many volume-power volume-power nodes-power 'nodes-power volume-power'
    finish
}

test_every_cut_encrypted_and_compressed() {
    loop_disks
    random_file key 32
    begin --key-file key --set compression=zstd
    cut_many volume-power daemon servers 'nodes-power volume-power'
    finish --key-file key
}

# Above 16 MiB, a commit uploads before it cuts, and a flush passes over what the nodes have.
test_large_writes() {
    local WORKLOAD=large WORKS=(upload commit) CUTS=$((CUTS / 2))
    loop_disk local 256M
    loop_disk nodes 1G
    begin --set object_size=20MiB --set staging_size=96MiB --set commit_interval=1h
    ask run
    await has_large_fragment
    ask stop
    cut_many volume-power daemon 'nodes-power volume-power'
    finish
}

has_large_fragment() { [[ -n $(find_live nodes -size +4M) ]]; }

# Cuts a command as its work begins, or once that has been hit, at a random instant of its run.
interrupted() { # kill|power WORK COMMAND...
    local pid
    : >victim.log
    spawn victim "${@:3}"
    pid=$(pid_of victim) || true
    if was_hit "$2"; then random_instant "$TOOK_MS"; else see_begin "$2" <victim.log || true; fi
    if [[ $1 == power ]]; then
        power-cut local ${pid:+"$pid"}
        power-cut nodes "$(pid_of nodes)"
    fi
    stop victim
    note_hits victim
    [[ $1 == power ]] || return 0
    stop nodes
    power_on local
    power_on nodes
    serve
}

timed() { # COMMAND...: sets TOOK_MS, the span in which the next cut falls
    local start=${EPOCHREALTIME/./}
    "$@"
    TOOK_MS=$(((${EPOCHREALTIME/./} - start) / 1000 % 1000 + 1))
}

# With fsync=cluster the nodes alone must meet the model, however the recovery itself is cut.
cut_recoveries() { # kill|power COUNT
    local works=(upload compaction repair) cut TOOK_MS=100
    for ((cut = 0; cut < $2 + SPARE_CUTS; cut++)); do
        ((cut < $2)) || ! was_hit recovery || break
        cut_once "${works[cut % 3]}" daemon
        rm -r local/vol
        sync local
        interrupted "$1" recovery liquidfsck --recover -o log_level=debug local/vol "$(url)/1"
        # What was cut either is complete, or counts as nothing.
        if ! liquidctl get local/vol fsync; then
            timed expect 1 'commit' liquidfsck --recover local/vol "$(url)/2"
        fi
        mount_volume
        ask check
    done
}

cut_mendings() { # kill|power COUNT
    local cut TOOK_MS=200
    for ((cut = 0; cut < $2 + SPARE_CUTS; cut++)); do
        ((cut < $2)) || ! was_hit mending || break
        cut_once upload daemon
        erase_fragments
        interrupted "$1" mending liquidfsck -y vol
        ((cut % 2)) || { erase_fragments && timed mends; }
        mount_volume
        ask check
    done
}

mends() { liquidfsck -y vol || (($? == 1)); }

test_lost_volume_and_killed_recovery() {
    begin --set fsync=cluster
    cut_recoveries kill $((CUTS / 2))
    report_hits recovery
    finish
}

test_killed_mending() {
    begin
    cut_mendings kill $((CUTS / 2))
    report_hits mending
    finish
}

test_power_cuts_in_recovery_and_mending() {
    loop_disks
    begin --set fsync=cluster
    cut_recoveries power $((CUTS / 3))
    cut_mendings power $((CUTS / 3))
    report_hits recovery mending
    finish
}

test_mounts_at_once_with_many_files_staged() {
    local files=${CRASH_FILES:-3000}
    need_fuse
    make_volume 3 --set commit_interval=1h
    mkdir mnt
    liquidfs vol mnt
    adopt mnt "$(daemon_of vol)"
    mkdir mnt/many
    seq "$files" | split -l 1 -a 6 -d - mnt/many/
    sync mnt/many
    assert_ge "$(status .staged_bytes)" "$files" "staged bytes"
    stop mnt
    # The dead mount is still there, as after a real crash.
    liquidfs vol mnt
    adopt mnt "$(daemon_of vol)"
    find mnt/many -type f -print0 | sort -z | xargs -0 cat | cmp - <(seq "$files")
    unmount
    assert_eq "$(status .staged_bytes)" 0 "staged bytes"
}

daemon_of() { # VOLUME: the process that has it open
    local fd
    for fd in /proc/[0-9]*/fd/*; do
        [[ ! $fd -ef $1 ]] || { cut -d/ -f3 <<<"$fd" && return; }
    done
}

run_tests "$@"
