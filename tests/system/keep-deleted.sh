#!/usr/bin/env bash
# What nodes do against an intruder on the writer: kept files, undeleting, and a token that only reads.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"

is_after() { ((${EPOCHREALTIME/./} > $1)); } # MICROSECONDS

instant() { # prints a time that lies between what was done and what follows
    local now=${EPOCHREALTIME/./}
    await is_after $((now + 2000))
    date -ud "@$((now / 1000000)).${now: -6}" +%FT%T.%3NZ
}

request() { curl -s --noproxy '*' -o /dev/null -w '%{http_code}' -X "$1" "${@:3}" "$(url)/$2"; }
put() { assert_eq "$(request PUT "$1" -d "$2")" 201 "PUT $1"; } # PATH TEXT
mkcol() { assert_eq "$(request MKCOL "$1")" 201 "MKCOL $1"; }
delete() { assert_eq "$(request DELETE "$1")" 204 "DELETE $1"; }
shown() { (cd nodes && find . -name .kept -prune -o -type f -exec md5sum {} + -o -print | sort); }
kept_files() { find_live nodes -path '*/.kept/*-f-*' -type f | wc -l; }

test_the_earlier_tree_survives_all_that_the_writer_can_do() {
    local before after options=(-o "token_file=$WORK/token")
    make_token
    serve nodes --keep-deleted 14d --token-file token
    make_volume 5 --set "token_file=$WORK/token"
    mount_volume
    fill_volume
    liquidctl snapshot create mnt daily
    before=$(instant)

    liquidctl snapshot delete mnt daily
    random_file mnt/tree/large 3000000 ransom
    rm mnt/tree/small
    liquidctl gc mnt
    unmount
    rm -r vol
    make_volume 5 --force --set "token_file=$WORK/token"
    rm -r vol
    after=$(instant)
    shown >wiped

    liquidnode --undelete "$before" nodes
    expect 0 '0 files put back, 0 moved aside' liquidnode --undelete "$before" nodes
    expect 0 'drill passed' liquidfsck --drill "${options[@]}" "$(url)/0"
    expect 1 'now the writer' liquidfsck --recover --as-of 0 "${options[@]}" vol "$(url)/0"
    mount_volume
    check_volume
    diff -r tree mnt/.snapshots/daily/tree
    unmount
    liquidnode --undelete "$after" nodes
    shown | diff wiped -
}

test_undelete_goes_to_any_time_in_any_order() {
    local step times=() steps=(
        'mkcol a; mkcol a/b; put a/b/file one; put top 1'
        'put a/b/file two; put a/b/file three; delete top'
        'delete a/b/file; delete a/b/; delete a/; put a "now a file"'
        'delete a; mkcol a; mkcol a/b; put a/b/other four; mkcol top'
    )
    serve nodes --keep-deleted 1h
    for step in "${steps[@]}"; do
        eval "$step"
        shown >"state${#times[@]}"
        times+=("$(instant)")
    done
    assert_eq "$(request DELETE a/)" 412
    assert_eq "$(request DELETE a)" 404
    assert_eq "$(request MKCOL a)" 405
    assert_eq "$(request PUT a -d x)" 409
    assert_eq "$(request DELETE .kept/since)" 400
    assert_eq "$(request GET a/b/.kept/)" 400
    for step in 0 2 1 3 0 3 2 2 1; do
        liquidnode --undelete "${times[step]}" nodes >output
        shown | diff "state$step" -
    done
    liquidnode --undelete "$(grep -o '[-0-9T:]*\.[0-9]*Z' output)" nodes
    shown | diff state2 -
}

test_a_killed_undelete_can_be_run_again() {
    local before count
    make_preload die <<-'END'
		#include <signal.h>
		#include <stdlib.h>
		#include <sys/syscall.h>
		#include <unistd.h>
		static int calls;
		static void tick(void) { if (++calls == atoi(getenv("DIE_AT"))) raise(SIGKILL); }
		int renameat(int a, const char *b, int c, const char *d)
		{ tick(); return syscall(SYS_renameat2, a, b, c, d, 0); }
		int linkat(int a, const char *b, int c, const char *d, int e)
		{ tick(); return syscall(SYS_linkat, a, b, c, d, e); }
	END
    serve nodes --keep-deleted 1h
    mkcol a && put a/gone 1 && put label old
    shown >wanted
    before=$(instant)
    delete a/gone && delete a/ && put label new && mkcol b && put b/later 2
    stop nodes
    cp -a nodes damaged
    for count in {1..6}; do
        rm -r nodes && cp -a damaged nodes
        expect 137 '' env DIE_AT="$count" LD_PRELOAD="$WORK/die.so" \
            ASAN_OPTIONS=verify_asan_link_order=0 liquidnode --undelete "$before" nodes
        liquidnode --undelete "$before" nodes
        shown | diff wanted -
    done
}

test_an_upload_counts_from_its_end() {
    local before line
    serve nodes --keep-deleted 1h
    put label old
    exec {server}<>"/dev/tcp/127.0.0.1/$(port_for nodes)"
    printf 'PUT /label HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nnew\r\n' >&"$server"
    put other 1
    before=$(instant)
    printf '0\r\n\r\n' >&"$server"
    read -r line <&"$server"
    [[ $line == *201* ]]
    liquidnode --undelete "$before" nodes
    assert_eq "$(<nodes/label)" old
}

only_the_mark_is_kept() { [[ $(find nodes -path '*/.kept/*') == nodes/.kept/since ]]; }

test_only_time_removes_kept_files() {
    local before
    serve nodes --keep-deleted 1h
    mkcol a && put a/file 1 && put stays 2
    before=$(instant)
    delete a/file && delete a/ && put stays 3
    stop nodes
    serve nodes --keep-deleted 1h
    stop nodes TERM
    assert_eq "$(kept_files)" 2
    serve nodes --keep-deleted 1ms
    await only_the_mark_is_kept
    expect 1 'kept only what was deleted since.*Nothing was changed' \
        liquidnode --undelete "$before" nodes
    assert_eq "$(<nodes/stays)" 3
    expect 0 '1 moved aside' liquidnode --undelete "$before" --force nodes
}

write_until_full() { # PREFIX
    local i=0
    while cp --reflink=never piece "mnt/$1$i" 2>error; do liquidctl sync mnt && i=$((i + 1)); done
    grep -q 'No space' error
}

test_full_nodes_give_nothing_up_and_status_says_why() {
    local before
    for i in 0 1 2; do small_disk "nodes/$i" 12M; done
    serve nodes --keep-deleted 14d
    mkfs.liquidfs vol "$(url)/{0..2}/node" >mkfs.log
    mount_volume
    fill_volume
    liquidctl sync mnt
    before=$(instant)
    random_file piece 2M
    write_until_full first
    rm -r mnt/tree mnt/first[0-4]
    liquidctl gc mnt
    write_until_full second
    rm mnt/second* mnt/first5
    liquidctl gc mnt
    liquidctl sync mnt
    status_is '.summary | test("full.*keep .* of deleted files")'
    expect 0 'the nodes keep' liquidctl status mnt
    status_is '.space.free_bytes == 0 and .space.kept_bytes > 15000000 and .health == "ok"'
    unmount
    liquidnode --undelete "$before" nodes
    expect 0 'drill passed' liquidfsck --drill "$(url)/0/node"
    expect 1 '' liquidfsck --recover earlier "$(url)/0/node"
    mount_at earlier mnt
    diff -r tree mnt/tree
}

test_mistakes_change_nothing() {
    mkdir plain && touch plain/file
    make_token
    expect 1 'not served with --keep-deleted' liquidnode --undelete 1h plain
    expect 1 'no kept files.*Nothing was changed' liquidnode --undelete 1h --force plain
    expect 1 'cannot open absent' liquidnode --undelete 1h absent
    expect 2 'not a time' liquidnode --undelete yesterday plain
    expect 2 'in the future' liquidnode --undelete 2999-01-01 plain
    expect 2 'serves nothing' liquidnode --undelete 1h --keep-deleted 1d plain
    expect 2 'not a time' liquidnode --keep-deleted 14 plain
    expect 2 'needs --token-file' liquidnode --read-token-file token plain
    expect 1 'token that can write' liquidnode --listen 127.0.0.1:0 --token-file token \
        --read-token-file token plain
    assert_eq "$(ls -A plain)" file
}

test_a_follower_needs_only_the_token_that_reads() {
    local verb
    make_token
    echo only-reads >read-token
    serve nodes --token-file token --read-token-file read-token
    make_volume 3 --set "token_file=$WORK/token"
    mount_volume
    liquidctl follow -o "token_file=$WORK/read-token" reader "$(url)/0"
    mount_at reader seen
    fill_volume
    unmount
    liquidctl sync seen
    diff -r tree seen/tree
    status_is '.health == "ok"' seen
    unmount seen
    shown >before
    for verb in PUT DELETE MKCOL; do
        assert_eq "$(request "$verb" 0/label -d x -H 'Authorization: Bearer only-reads')" 403 "$verb"
    done
    expect 1 'not fenced and this is still a follower' liquidctl promote reader
    shown | diff before -
    mount_volume
    echo later >mnt/later
    unmount
    liquidctl sync reader
    mount_at reader seen
    assert_eq "$(<seen/later)" later "what the follower still follows"
    unmount seen
    liquidctl set reader "token_file=$WORK/token"
    expect 0 'their former one is fenced' liquidctl promote reader
    liquidctl sync reader
}

test_as_of_chooses_among_the_commits_that_remain() {
    local before
    make_volume 3
    mount_volume
    echo 1 >mnt/first
    liquidctl sync mnt
    before=$EPOCHSECONDS
    await is_after $(((before + 1) * 1000000))
    echo 2 >mnt/second
    unmount
    expect 8 'no commit from.*--undelete.*Nothing was changed' \
        liquidfsck --recover --as-of 2d earlier "$(url)/0"
    expect 16 'give one' liquidfsck --recover --as-of 2d --commit 1 earlier "$(url)/0"
    expect 1 'Rolled back' liquidfsck --recover --as-of "$(date -d "@$before" '+%F %T')" earlier \
        "$(url)/0"
    mount_at earlier mnt
    assert_eq "$(ls mnt)" first
}

run_tests "$@"
