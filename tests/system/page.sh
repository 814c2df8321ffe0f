#!/usr/bin/env bash
# The status page and its server. tests/world/page.sh looks at it in a browser.
# sanitizers: asan tsan
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

note_port() { port=$(sed -nE 's|.*status page is at http://127.0.0.1:([0-9]+)/$|\1|p' mnt.log | tail -1) && [[ $port ]]; }
get() { curl -sS -m 60 --noproxy '*' "${@:2}" "http://127.0.0.1:$port$1"; } # PATH [CURL-OPTION]...
code_of() { get "$@" -o /dev/null -w '%{http_code}'; }                      # PATH [CURL-OPTION]...
page_has() { [[ $(get /) =~ $1 ]]; }                                        # PATTERN

start() { # [MKFS-OPTION]...
    make_volume 6 --set probe_interval=200ms "$@"
    mount_volume -o status_listen=0
    await note_port
}

test_it_serves_the_page_and_the_metrics_and_nothing_else() {
    start
    expect 0 'text/html; charset=utf-8.*<h1>Your data is safe<.*2 more nodes.*</html>' get / -i
    expect 0 'text/plain; version=0.0.4.*liquidfs_node_' get /metrics -i
    expect 0 'Content-Encoding: gzip.*</html>' get / -i --compressed
    assert_eq "$(code_of '/?a=b' -I)" 200
    assert_eq "$(code_of /meta.db)" 404
    assert_eq "$(code_of / -d a=b)" 405

    destroy nodes/2
    await page_has "node-empty"
    page_has "<tr class='critical'>[^/]*/></svg>empty<td class='name'><b>3</b> $(url)/2<"
    page_has "<code>liquidctl node replace --blank $WORK/vol</code>"
}

test_a_printed_page_keeps_names_as_text() {
    local name=$'<x-y "b">\'&\e\xff'
    mkfs.liquidfs "v$name" a b "./${name%??}" >mkfs.log
    liquidctl status --html "v$name" >page.html
    grep -F '/v&#60;x-y &#34;b&#34;&#62;&#39;&#38;\x1b\xff</span> <span class='"'tag'>not mounted" page.html
    expect 1 '^$' grep -F '<x-y' page.html
    expect 2 'choose one' liquidctl status --html --json "v$name"
}

test_it_answers_only_to_its_own_names() {
    local host
    start
    for host in localhost "LOCALHOST:$port" "127.0.0.1:$port" "[::1]:$port" "$HOSTNAME"; do
        assert_eq "$(code_of / -H "Host: $host")" 200 "$host"
    done
    for host in example.test "localhost.example.test:$port" 127.0.0.1.example.test \
        "$HOSTNAME.example.test"; do
        assert_eq "$(code_of / -H "Host: $host") $(code_of /metrics -H "Host: $host")" '421 421' "$host"
    done
    [[ $(get / -H 'Host: example.test') != *"$WORK"* ]]
}

test_the_setting_applies_at_once_and_is_checked() {
    local taken
    start
    taken=$(url) taken=${taken##*:}
    expect 1 "status_listen: 'yes' is not HOST:PORT" liquidctl set mnt status_listen=yes
    expect 1 'is not HOST:PORT' liquidctl set mnt status_listen=http://localhost:7403
    expect 1 "status_listen: 127.0.0.1:$taken is in use" liquidctl set mnt "status_listen=$taken"
    liquidctl set mnt status_listen=default
    expect 7 'connect' get /
    liquidctl set mnt "status_listen=:$port"
    assert_eq "$(code_of /)" 200
    liquidctl set mnt "status_listen=127.0.0.1:$port"
    assert_eq "$(code_of /)" 200

    # A port that is taken by the time of the mount costs only the page.
    remount -o "status_listen=$taken"
    echo data >mnt/file
    await grep 'there is no status page.*is in use' mnt.log
}

test_slow_and_oversized_requests_hold_up_nothing() {
    local fd fds=()
    start
    head -c 100000 /dev/zero | tr '\0' a | sed 's/^/X-Long: /' >header
    [[ $(code_of / -H @header || true) =~ ^(431|000)$ ]]
    for _ in {1..40}; do
        exec {fd}<>"/dev/tcp/127.0.0.1/$port"
        printf 'GET / HT' >&"$fd"
        fds+=("$fd")
    done
    echo data >mnt/file
    liquidctl sync mnt
    assert_eq "$(code_of /)" 200 "once the slow ones are dropped"
    assert_eq "$(timeout 60 cat <&"${fds[0]}" && echo closed)" closed
    unmount
}

run_tests "$@"
