# shellcheck shell=bash
# What the benchmark suites stand on. A suite takes figures of subjects, which are the columns of
# its table, names those whose ratios matter, and ends with `print_figures`. It runs in a directory
# of its own.
# shellcheck source=../support/volume.sh
. "$(dirname "${BASH_SOURCE[0]}")/../support/volume.sh"

set -eEuo pipefail
shopt -s inherit_errexit

: "${ROUNDS:=3}" "${SIZE_MIB:=1024}" "${FILES:=5000}" "${DROP_CACHES:=yes}"
SUBJECT=

# The file $PEERS declares other filesystems with these two.
peers=()
declare -A peer_dir peer_flush peer_cold peer_files peer_damage peer_heal

peer() { # NAME DIRECTORY FLUSH-COMMAND COLD-COMMAND [FILES]
    (($# == 4 || $# == 5)) || fail "write: peer NAME DIRECTORY FLUSH-COMMAND COLD-COMMAND [FILES]"
    [[ $2 == /* && -d $2 ]] || fail "peer $1: '$2' is not the absolute path of a directory"
    peers+=("$1")
    # shellcheck disable=SC2034 # the suites read them
    peer_dir[$1]=$2/liquidfs-bench.$$ peer_flush[$1]=$3 peer_cold[$1]=$4 peer_files[$1]=${5:-$FILES}
}

peer_repair() { # NAME DAMAGE-COMMAND HEAL-COMMAND
    (($# == 3)) || fail "write: peer_repair NAME DAMAGE-COMMAND HEAL-COMMAND"
    [[ -n ${peer_dir[$1]:-} ]] || fail "peer_repair $1: declare it with 'peer' first"
    # shellcheck disable=SC2034 # the suites read them
    peer_damage[$1]=$2 peer_heal[$1]=$3
}

record() { # FIGURE ARITHMETIC
    local value
    value=$(awk "BEGIN { print $2 }")
    printf '%s\t%s\t%s\n' "$SUBJECT" "$1" "$value" >>"$WORK/.figures"
    printf '  %-16s %-40s %s\n' "$SUBJECT" "$1" "$value" >&2
}

compare() (IFS=$'\t' && echo "$*" >>"$WORK/.ratios") # SUBJECT OTHER...

timed() { # COMMAND...: sets ELAPSED, in seconds
    local start=$EPOCHREALTIME
    "$@" >"$WORK/.timed"
    ELAPSED=$((${EPOCHREALTIME/./} - ${start/./}))e-6
}

rate() { timed "${@:3}"; record "$1" "$2 / $ELAPSED"; }       # FIGURE AMOUNT COMMAND...
duration() { timed "${@:2}"; record "$1, ms" "1e3 * $ELAPSED"; } # FIGURE COMMAND...

distinct() { cut -f "$1" "$WORK/.figures" | awk '!seen[$0]++'; } # FIELD

median() { # SUBJECT FIGURE: nothing if it was not taken
    awk -F '\t' -v subject="$1" -v figure="$2" '$1 "" == subject && $2 == figure { print $3 }' \
        "$WORK/.figures" | sort -g |
        awk '{ v[NR] = $1 } END { if (NR) print (v[int((NR + 1) / 2)] + v[int(NR / 2) + 1]) / 2 }'
}

print_cell() { # VALUE [DIVISOR]
    awk -v value="$1" -v divisor="${2-1}" 'BEGIN {
        if (value == "" || divisor == 0 || divisor == "") printf " %12s", "-"
        else printf (value / divisor < 100 ? " %12.3g" : " %12.0f"), value / divisor
    }'
}

# One table of medians, or with a subject, of its medians divided by those of the others.
print_table() { # TITLE BASE SUBJECT...
    local figure subject
    printf '\n%-40s' "$1"
    printf ' %12s' "${@:3}"
    distinct 2 | while read -r figure; do
        printf '\n%-40s' "$figure"
        for subject in "${@:3}"; do
            print_cell ${2:+"$(median "$2" "$figure")"} "$(median "$subject" "$figure")"
        done
    done
    echo
}

print_figures() {
    local subjects
    mapfile -t subjects < <(distinct 1)
    print_table "$(basename "$0" .sh): medians" '' "${subjects[@]}"
    touch "$WORK/.ratios"
    while IFS=$'\t' read -ra subjects; do
        print_table "${subjects[0]} divided by" "${subjects[@]}"
    done <"$WORK/.ratios"
}

# A new daemon first greets its nodes, which is no part of what is timed next.
drop_caches() {
    if is_mounted mnt; then liquidctl status mnt >/dev/null; fi
    [[ $DROP_CACHES != no ]] || return 0
    sync
    echo 3 >/proc/sys/vm/drop_caches
}

# Mounts a new volume in place of the last.
new_volume() { # N K [MKFS-OPTION]...
    discard_volume
    make_volume "$1" --k "$2" "${@:3}"
    mount_volume
    sync -f .
}

discard_volume() {
    if is_mounted mnt; then unmount mnt; fi
    [[ -e vol ]] || return 0
    if [[ -n ${KEEP:-} ]]; then mv -t "$(mktemp -d kept.XXXXXX)" vol nodes/*; fi
    rm -rf vol away nodes/*
}

# shellcheck disable=SC2119 # no mount options
cold_volume() { remount; drop_caches; }

# Removes nodes that are spread evenly over the slots, while the volume is not mounted.
take_nodes() { # COUNT N
    local i gone=()
    for ((i = 0; i < $1; i++)); do gone+=("nodes/$((i * $2 / $1))"); done
    unmount mnt
    mkdir away
    mv "${gone[@]}" away/
}

return_nodes() {
    unmount mnt
    mv away/* nodes/
    rmdir away
    mount_volume
}

# The kernel's counts, so that the product does not mark its own work.
served_bytes() { awk '$1 == "rchar:" { print $2 }' "/proc/$(pid_of nodes)/io"; }
peak_mib() { awk '$1 == "VmHWM:" { print $2 / 1024 }' "/proc/$(pid_of mnt)/status"; }
cpu_seconds() { awk -v hz="$(getconf CLK_TCK)" '{ print ($14 + $15) / hz }' "/proc/$(pid_of mnt)/stat"; }

synced() { "$@"; liquidctl sync mnt; } # COMMAND...
write_large() { synced workload write mnt/large "${1}M"; } # MIB
read_large() { workload read mnt/large "${1}M"; }          # MIB
recover_volume() { expect 1 '' liquidfsck --recover vol "$(url nodes)/0"; }

for variable in ROUNDS SIZE_MIB FILES; do
    [[ ${!variable} =~ ^[1-9][0-9]*$ ]] || fail "$variable must be a positive whole number"
done
[[ $DROP_CACHES == no || -w /proc/sys/vm/drop_caches ]] ||
    fail "cold reads need root, to drop the page cache; DROP_CACHES=no measures without that"
[[ $DROP_CACHES != no ]] || echo "The page cache is kept, so no figure below is truly cold."
# shellcheck source=/dev/null
[[ -z ${PEERS:-} ]] || . "$(realpath "$PEERS")"

WORK=$(realpath "$(mktemp -d "${BENCH_DIR:-/var/tmp}/liquidfs-bench.XXXXXX")")
mkdir "$WORK/.pids"
trap 'set +e; clean_up' EXIT
trap 'echo "FAILED: ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR
cd "$WORK"
