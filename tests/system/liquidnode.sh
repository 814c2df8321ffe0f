#!/usr/bin/env bash
# liquidnode as a server: what it keeps, what it refuses, and how it starts and ends.
# sanitizers: asan tsan
# under tsan: ranges breaks_off ends_cleanly
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/disk.sh
. "$ROOT/tests/support/disk.sh"

ask() { curl -sS --noproxy '*' --path-as-is "${@:2}" "$(url)$1"; } # PATH [CURL-OPTION]...
code() { ask "$@" -o /dev/null -w '%{http_code}'; }
has_draft() { find "/proc/$(pid_of nodes)/fd" -lname "$WORK/nodes/*" -exec test -s {} \; -print | grep .; }
has_no_draft() { ! has_draft; }

begin_upload() { # PATH: sends half of the body, and leaves the connection on descriptor 3
    exec 3<>"/dev/tcp/127.0.0.1/$(port_for nodes)"
    printf 'PUT %s HTTP/1.1\r\nHost: x\r\nContent-Length: 8\r\n\r\nhalf' "$1" >&3
    await has_draft
}

reaches_nothing_outside() {
    mkdir outside nodes/d
    echo secret >outside/file
    ln -s ../outside nodes/link
    ln -s ../outside/file nodes/file
    mkfifo nodes/fifo
    local path method
    for path in /../outside /d/../../outside /%2e%2e/outside /d%2f..%2f..%2foutside "/$WORK/outside" /link; do
        expect 0 '^40[04]$' code "$path/file"
        expect 0 '^40[04]$' code "$path/"
        for method in PUT MKCOL; do
            expect 0 '^40[09]$' code "$path/new" -X "$method" -d ''
        done
        expect 0 '^40[04]$' code "$path/file" -X DELETE
    done
    assert_eq "$(code /file) $(code /fifo) $(code /d%00x/) $(code /%zz)" '404 404 400 400'
    assert_eq "$(code / -X DELETE)" 405
    assert_eq "$(ask / | jq -r '.[].name')" d
    assert_eq "$(code /file -X PUT -d new)" 201
    assert_eq "$(ls -A outside) $(<outside/file)" 'file secret'
    assert_eq "$(code /d/e/ -X MKCOL) $(code /d/e/file -X PUT -d deep) $(ask /d/e/file)" '201 201 deep'
}

test_nothing_outside_the_directory_is_reached() {
    serve
    reaches_nothing_outside
}

test_nothing_outside_is_reached_on_an_older_kernel() {
    without-openat2 true || skip 'cannot filter system calls'
    spawn nodes without-openat2 liquidnode --listen 127.0.0.1:0 "$WORK/nodes"
    await note_url nodes
    reaches_nothing_outside
}

test_idle_connections_make_room_for_new_ones() {
    local i fd line
    spawn nodes prlimit --nofile=64 liquidnode --threads 1 --listen 127.0.0.1:0 "$WORK/nodes"
    await note_url nodes
    for i in {1..100}; do
        exec {fd}<>"/dev/tcp/127.0.0.1/$(port_for nodes)"
        printf 'HEAD /none HTTP/1.1\r\nHost: x\r\n\r\n' >&"$fd"
        read -r -t 60 -u "$fd" line
        assert_eq "${line:0:12}" 'HTTP/1.1 404' "answer $i"
    done
}

test_ranges() {
    serve
    printf 0123456789 >nodes/f
    assert_eq "$(ask /f -r 2-4) $(ask /f -r 8-) $(ask /f -r -3) $(ask /f -r 9-99)" '234 89 789 9'
    assert_eq "$(code /f -r 10-) $(code /f -r 0-0) $(code /f -r 0-1,4-5)" '416 206 200'
    assert_eq "$(code /f -X PUT -H 'Content-Range: bytes 0-0/10' -d x) $(code /f -X PUT)" '501 411'
    assert_eq "$(<nodes/f)" 0123456789
}

test_an_upload_that_breaks_off_leaves_nothing() {
    serve
    echo old >nodes/kept
    begin_upload /new
    exec 3>&-
    await has_no_draft
    begin_upload /kept
    stop nodes
    assert_eq "$(ls -A nodes) $(<nodes/kept)" 'kept old'
}

test_a_long_listing_is_what_nginx_gives() {
    serve
    mkdir nodes/d
    echo 123 >'nodes/a "quoted" \ name'
    touch nodes/.hidden nodes/file-{1..2000}
    ask / | jq -S 'sort_by(.name)' >ours
    assert_eq "$(jq length ours)" 2002
    touch nodes/$'latin-\xe9'
    expect 0 'OK bytes=1004 ' node-check "$(url)" list ''
    rm nodes/latin-*
    stop nodes
    serve_nginx nodes
    ask / | jq -S 'sort_by(.name)' | diff ours -
}

test_a_stale_draft_is_swept() {
    serve
    touch nodes/.draft-new
    touch -d '2 days ago' nodes/.draft-old nodes/.other
    assert_eq "$(ask / | jq length) $(cd nodes && echo .[a-z]*)" '0 .draft-new .other'
}

test_a_full_or_read_only_disk() {
    small_disk nodes 64k
    serve
    expect 1 ENOSPC node-check "$(url)" put file
    expect 1 ENOSPC node-check "$WORK/nodes" put file
    assert_eq "$(ls -A nodes) $(code /small -X PUT -d x)" ' 201'
    await mount -o remount,ro nodes
    expect 1 EACCES node-check "$(url)" put file
    expect 1 EACCES node-check "$WORK/nodes" delete small
}

test_what_was_acknowledged_survives_a_power_cut() {
    loop_disk nodes 16M
    serve
    node-check "$(url)/0" mkdir ''
    assert_eq "$(code /0/replaced -X PUT -d old) $(code /0/replaced -X PUT -d new)" '201 201'
    node-check "$(url)/0" put served
    power-cut nodes
    stop nodes
    power_on nodes
    expect 0 'OK bytes=100000' node-check "$WORK/nodes/0" get served
    assert_eq "$(<nodes/0/replaced)" new

    node-check "$WORK/nodes/0" put direct
    power-cut nodes
    power_on nodes
    expect 0 'OK bytes=100000' node-check "$WORK/nodes/0" get direct
}

test_it_ends_cleanly_and_starts_again_on_its_port() {
    liquidnode --listen 127.0.0.1:0 nodes >nodes.log &
    adopt nodes $!
    await grep -q http nodes.log
    grep -o 'http://.*' nodes.log >nodes.url
    expect 1 'in use' liquidnode --listen "127.0.0.1:$(port_for nodes)" other
    [[ ! -e other ]]
    begin_upload /unfinished
    signal TERM nodes
    wait $!
    serve
    assert_eq "$(ask / | jq length)" 0
}

test_bad_arguments() {
    touch file empty
    expect 2 'one directory' liquidnode
    expect 2 'did you mean --listen' liquidnode --lisen x d
    expect 2 'go together' liquidnode --tls-cert file d
    expect 1 'not HOST:PORT' liquidnode --listen 7402 d
    expect 1 'not HOST:PORT' liquidnode --listen 127.0.0.1:65536 d
    expect 1 'Not a directory' liquidnode --listen 127.0.0.1:0 file
    expect 1 'one word' liquidnode --listen 127.0.0.1:0 --token-file empty d
    expect 1 'in PEM' liquidnode --listen 127.0.0.1:0 --tls-cert file --tls-key file d
}

threads_are() { # STATE-LETTER
    [[ $(awk '{ print $3 }' "/proc/$(pid_of nodes)"/task/*/stat | sort -u) == "$1" ]]
}

# The shell's own printf would send a line at a time.
ask_on() { env printf 'GET /none HTTP/1.1\r\nHost: x\r\n\r\n' >&"$1"; } # DESCRIPTOR

hears_on() { # DESCRIPTOR
    local line=
    until [[ $line == $'\r' ]]; do read -rt 20 -u "$1" line || fail "no answer on $1"; done
}

# That is as many as libmicrohttpd takes from the kernel at a time.
test_128_requests_at_once_are_answered() {
    local fd fds=() address
    serve nodes --threads 1
    address=$(url)
    while ((${#fds[@]} < 128)); do
        exec {fd}<>"/dev/tcp/127.0.0.1/${address##*:}"
        fds+=("$fd")
        ask_on "$fd"
        hears_on "$fd"
    done
    await threads_are S
    signal STOP nodes
    await threads_are T
    for fd in "${fds[@]}"; do ask_on "$fd"; done
    signal CONT nodes
    for fd in "${fds[@]}"; do hears_on "$fd"; done
}

# In a network namespace of its own, where there is nobody to reach it.
test_beyond_loopback_it_wants_a_token() {
    unshare -rn true || skip "cannot make a network namespace"
    expect 1 'give --token-file, or --no-token' unshare -rn liquidnode --listen 0.0.0.0:0 d
    expect 1 'give --token-file' unshare -rn liquidnode --listen '[::]:0' d
    [[ ! -e d ]]
    echo word >token
    spawn open unshare -rn liquidnode --listen 0.0.0.0:0 --no-token d
    spawn guarded unshare -rn liquidnode --listen 0.0.0.0:0 --token-file token d
    await grep -q listening open.log
    await grep -q listening guarded.log
}

run_tests "$@"
