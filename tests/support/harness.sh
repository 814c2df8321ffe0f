# shellcheck shell=bash
# What every system suite stands on. A suite defines functions named test_*, and ends with
# `run_tests "$@"`; arguments pick tests by a part of their name.
#
# Each test runs under `set -e` in a directory of its own, with the programs of $BUILD first on
# PATH. It fails if a command fails or if a sanitizer reports in any process that it started.
# Whatever it mounted or spawned there is removed afterwards. KEEP=1 keeps the directory.
# Leaks are looked for in what is spawned, and with LEAKS=1 in every short command too.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
BUILD=${BUILD:-$ROOT/build}
PATH=$BUILD/bin:$BUILD/tests:$PATH:/usr/sbin:/sbin
export LC_ALL=C
SKIP_STATUS=77

fail() { echo "FAILED: $*" >&2; exit 1; }
skip() { echo "$*" >"$WORK/.skip"; exit "$SKIP_STATUS"; }
need_root() { ((EUID == 0)) || skip "needs root $*"; }
need_fuse() { [[ -r /dev/fuse && -w /dev/fuse ]] || skip "cannot open /dev/fuse"; }

assert_eq() { [[ $1 == "$2" ]] || fail "${3:-value}: got '$1', expected '$2'"; }
assert_le() { (($1 <= $2)) || fail "${3:-value}: got $1, expected at most $2"; }
assert_ge() { (($1 >= $2)) || fail "${3:-value}: got $1, expected at least $2"; }

# expect STATUS PATTERN COMMAND...: it exits with STATUS ("error" for any but 0), and what it
# prints matches the extended regular expression.
expect() {
    local output status=0
    output=$("${@:3}" 2>&1) || status=$?
    [[ $status == "$1" || ($1 == error && $status != 0) ]] ||
        fail "'${*:3}' exited $status, expected $1: $output"
    [[ $output =~ $2 ]] || fail "'${*:3}' did not say /$2/: $output"
}

# Starting a process is slow on some virtual machines, so what is polled uses only builtins.
exec {never_ready}<> <(:)
pause() { read -r -t "$1" -u "$never_ready" || true; } # SECONDS

# await COMMAND...: retries until it succeeds. The limit only turns a hang into a failure.
# The command runs without `set -e`, and an assertion in it ends the test at the first try.
await() {
    local deadline=$((SECONDS + ${AWAIT_LIMIT_S:-120})) pause_ms=10
    until "$@" &>"$WORK/.await"; do
        ((SECONDS < deadline)) || fail "gave up waiting for '$*': $(<"$WORK/.await")"
        pause "0.$((pause_ms / 100))$((pause_ms / 10 % 10))"
        pause_ms=$((pause_ms < 160 ? 2 * pause_ms : pause_ms))
    done
}

# A process is recorded with its start time, so that a reused pid is never signalled.
read_birth() { # PID: sets REPLY, to nothing once it has ended
    local stat='' fields
    { read -r stat <"/proc/$1/stat"; } 2>/dev/null || true
    IFS=' ' read -ra fields <<<"${stat##*) }"
    REPLY=${fields[19]:-}
    # A zombie holds its locks and ports until its last thread has gone.
    [[ ${fields[0]:-} != Z || ${fields[17]} != 1 ]] || REPLY=
}

adopt() { read_birth "$2" && echo "$2 $REPLY" >"$WORK/.pids/$1"; } # NAME PID

spawn() { # NAME COMMAND...: runs it in the background, printing to NAME.log
    ASAN_OPTIONS=${ASAN_OPTIONS:-}:detect_leaks=1 "${@:2}" </dev/null &>>"$WORK/$1.log" &
    adopt "$1" $!
    disown
}

pid_of() { # NAME: fails once it has ended
    local pid since
    [[ -e $WORK/.pids/$1 ]] && read -r pid since <"$WORK/.pids/$1" && read_birth "$pid" &&
        [[ -n $since && $REPLY == "$since" ]] && echo "$pid"
}

ended() { ! pid_of "$1" >/dev/null; }

# The other threads run on until one has taken a STOP.
signal() { # SIGNAL NAME
    local pid
    pid=$(pid_of "$2")
    kill "-$1" "$pid"
    [[ $1 != STOP ]] || await grep -qs '^State:.T' "/proc/$pid/status"
}

stop() { # NAME [SIGNAL]: ends it, by default as a crash would
    local pid
    if pid=$(pid_of "$1"); then kill "-${2:-KILL}" "$pid" 2>/dev/null || true; fi
    await ended "$1"
}

# random_file PATH SIZE [SEED]: bytes that do not compress, the same for the same seed.
random_file() {
    head -c "$2" /dev/zero | openssl enc -aes-128-ctr -iv 0 -K "$(md5sum <<<"${3:-$1}" | head -c 32)" \
        >"$1" 2>/dev/null
}

# rm, cp and du fail when files come and go under them, as they do wherever a daemon or a server is
# at work. These do not.
destroy() { # PATH...: each goes in one step, as a disk does
    local bin
    bin=$(mktemp -d "$WORK/.bin.XXXXXX")
    mv --backup=numbered -t "$bin" "$@"
    await rm -rf "$bin"
}

copy_live() { await cp -aT "$1" "$WORK/.copy" && mv -T "$WORK/.copy" "$2"; } # DIR NEW-DIR
find_live() { find "$1" -ignore_readdir_race "${@:2}"; }                     # DIR [EXPRESSION]...
add_up() { awk -v unit="${1:-1}" '{ n += $1 } END { printf "%.0f\n", n * unit }'; }
disk_bytes() { find_live "$1" -printf '%b\n' | add_up 512; }                             # DIR
raw_bytes() { find "${@:-nodes}" -ignore_readdir_race -type f -printf '%s\n' | add_up; } # [DIR]...

clean_up() {
    local file pid point
    for file in "$WORK"/.pids/.test "$WORK"/.pids/*; do
        if pid=$(pid_of "${file##*/}"); then kill -KILL "$pid"; fi
    done
    cut -d' ' -f2 /proc/mounts | grep "^$WORK/" | sort -r | while read -r point; do
        umount -l "$point" || fusermount3 -uz "$point"
    done
    [[ ! -e $WORK/.undo ]] || tac "$WORK/.undo" | bash
    [[ -n ${KEEP:-} ]] || rm -rf --one-file-system "$WORK"
} 2>/dev/null

on_clean_up() { echo "${*@Q}" >>"$WORK/.undo"; } # COMMAND...: runs last, the newest first

run_in_work_dir() ( # TEST
    cd "$WORK" || exit 1
    export UBSAN_OPTIONS=log_path=$WORK/.sanitizer TSAN_OPTIONS=log_path=$WORK/.sanitizer:atexit_sleep_ms=0
    export ASAN_OPTIONS=log_path=$WORK/.sanitizer:quarantine_size_mb=32:detect_leaks=${LEAKS:-0}
    trap 'echo "FAILED: ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR
    set -eEuo pipefail
    "$1"
)

print_result() { # NUMBER TEST STATUS SECONDS
    local findings=("$WORK"/.sanitizer.*) name=${2#test_}
    if (($3 == SKIP_STATUS)) && [[ -e $WORK/.skip ]]; then
        echo "ok $1 - $name # SKIP $(<"$WORK/.skip")"
    elif (($3 == 0 && ${#findings[@]} == 0)); then
        echo "ok $1 - $name ($4 s)"
    else
        echo "not ok $1 - $name ($4 s${KEEP:+, kept in $WORK})"
        { tail -vn 15 "$WORK"/*.log "$WORK/.output"; head -n 70 "${findings[@]}" </dev/null; } |
            sed 's/^/#   /'
        return 1
    fi
}

run_tests() {
    local test number=0 failed=0 start status pattern
    pattern=$(IFS='|' && echo "$*")
    shopt -s nullglob
    trap 'clean_up; exit 130' INT TERM
    while read -r test; do
        WORK=$(mktemp -d "${TMPDIR:-/tmp}/liquidfs-test.XXXXXX")
        chmod 755 "$WORK"
        mkdir "$WORK/.pids"
        start=$SECONDS
        run_in_work_dir "$test" </dev/null &>"$WORK/.output" &
        adopt .test $!
        wait $!
        status=$?
        print_result $((++number)) "$test" "$status" $((SECONDS - start)) || failed=1
        clean_up
    done < <(grep -oE '^test_\w+' "$0" | grep -E "$pattern")
    echo "1..$number"
    return "$failed"
}
