#!/usr/bin/env bash
# What a person at a terminal expects: help, short commands, prompts, progress, and a mistake named.
# shellcheck source=../support/system.sh
. "$(dirname "$0")/../support/system.sh"
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"

# at_terminal COMMAND: starts the shell command on a terminal, whose screen is ./terminal.log.
at_terminal() {
    rm -f keyboard terminal.log status
    mkfifo keyboard
    spawn terminal sh -c "script -qec ${1@Q} /dev/null <>keyboard; echo \$? >status"
}

shows() { await grep -aqE "$1" terminal.log; }     # PATTERN
answer() { shows "$1" && echo "$2" >keyboard; }    # PROMPT TEXT
exits() { await test -s status && assert_eq "$(<status)" "$1" "the status of $(<terminal.log)"; }

test_each_command_has_help() {
    local command
    assert_eq "$(liquidctl help)" "$(liquidctl --help)"
    liquidctl help | sed -nE 's/^  ([a-z]+( [a-z]+)?) [[A-Z-].*/\1/p' | sort -u >commands
    assert_ge "$(wc -l <commands)" 18 commands
    while read -ra command; do
        expect 0 "^Usage: liquidctl ${command[*]} " liquidctl help "${command[@]}"
        assert_eq "$(liquidctl "${command[@]}" --help)" "$(liquidctl help "${command[@]}")"
    done <commands
    expect 0 'or: liquidctl node replace --blank.*place of OLD.* /tank 7 ' liquidctl node replace -h
    [[ $(liquidctl help sync) != *[*\`#]* ]]
    expect 0 'node list .*node add ' liquidctl help node
    expect 0 'object_size=SIZE.*fsync=local\|cluster' liquidctl help settings
    expect 1 '^$' grep '=$' <(liquidctl help settings)
    expect 2 "did you mean 'status'" liquidctl help stauts
}

test_the_only_mounted_volume_needs_no_target() {
    need_namespace
    make_volume 3
    expect 2 'no volume is mounted' liquidctl status
    mount_volume
    mkdir again
    mount -n --bind mnt again
    assert_eq "$(liquidctl status --json | jq -r .volume)" "$WORK/vol"
    liquidctl set fsync=cluster lost_after=2h
    assert_eq "$(cd mnt && liquidctl get lost_after)" 2h
    liquidctl node add --spare "$(url)/3"
    liquidctl node add --spare "$WORK/disk"
    liquidctl node remove 4 5
    liquidctl sync
    umount -n again

    expect 1 'no volume at mtn' liquidctl node add --spare mtn "$(url)/4"
    expect 1 'no volume at mtn' liquidctl status mtn
    expect 1 'no volume at' liquidctl set ./mtn fsync=local
    [[ ! -e mtn ]]

    mkfs.liquidfs other a b c >mkfs.log
    mount_at other second
    expect 2 "2 volumes are mounted.*$WORK/mnt, $WORK/second" liquidctl set fsync=local
    assert_eq "$(liquidctl get mnt fsync)" cluster
}

test_swapped_arguments_are_named() {
    make_volume 3
    mkdir mnt
    expect 1 'vol is the VOLUME, and comes before the MOUNTPOINT' liquidfs mnt vol
    mount_volume
    expect 2 "the command comes first, as in 'liquidctl status mnt'" liquidctl mnt status
    expect 2 'the TARGET, mnt, comes first' liquidctl set fsync=cluster mnt
    expect 2 'the TARGET, vol, comes first' liquidctl node add "$(url)/3" vol
    expect 2 'the TARGET, mnt, comes first' liquidctl node replace 1 mnt
    expect 2 'comes before the nodes' mkfs.liquidfs "$(url)/{4,5,6}" other
}

test_the_wrong_scheme_and_a_missing_token_are_named() {
    local plain secure
    make_token
    make_certificate tls
    echo another >wrong
    serve plain --token-file token
    serve secure --tls-cert tls.crt --tls-key tls.key
    plain="$(url plain)/{a,b,c}" secure="$(url secure)/{a,b,c}"
    expect 1 'serves plain HTTP, write http://' mkfs.liquidfs vol "${plain/http:/https:}"
    expect 1 'serves TLS, write https://' mkfs.liquidfs vol "${secure/https:/http:}"
    expect 1 'wants a token.*none was given.*token_file=FILE' mkfs.liquidfs vol "$plain"
    expect 1 'refuses the token' mkfs.liquidfs vol "$plain" token_file=wrong
    mkfs.liquidfs vol "$plain" token_file=token >mkfs.log
    assert_eq "$(echo plain/?)" 'plain/a plain/b plain/c'
    expect 1 'none was given' liquidctl follow reader "$(url plain)/a"
}

test_a_command_that_waits_shows_it_on_a_terminal_only() {
    make_volume 3
    mount_volume
    signal STOP mnt
    spawn piped liquidctl get vol fsync
    at_terminal 'liquidctl get vol fsync'
    shows 'get, for [1-9] s'
    signal CONT mnt
    exits 0
    shows $'\r\e\\[Klocal'
    await ended piped
    assert_eq "$(<piped.log)" local
}

test_a_recovery_asks_for_the_passphrase() {
    local phrase='six quite random words go here'
    echo "$phrase" >key
    make_volume 3 --key-file key
    rm -r vol key
    expect 8 'encrypted.*--key-file' liquidfsck --recover vol "$(url)/0"
    at_terminal "liquidfsck --recover vol $(url)/0"
    answer 'Passphrase of the volume' 'another one'
    exits 8
    shows 'that passphrase does not unlock'
    at_terminal "liquidfsck --recover vol $(url)/0"
    answer 'Passphrase of the volume' "$phrase"
    exits 1
    expect 1 '' grep -raF "$phrase" terminal.log vol
    expect 1 'no terminal to ask.*--key-file FILE' setsid -w liquidctl status vol
}

test_a_passphrase_is_typed_at_mkfs_and_at_each_mount() {
    local phrase='six quite random words go here'
    need_fuse
    mkdir mnt
    at_terminal 'mkfs.liquidfs --passphrase vol a b c'
    answer 'New passphrase' "$phrase"
    answer 'same again' "$phrase!"
    exits 1
    shows 'two passphrases differ'
    [[ ! -e vol && ! -e a ]]
    at_terminal 'mkfs.liquidfs --passphrase vol a b c'
    answer 'New passphrase' "$phrase"
    answer 'same again' "$phrase"
    exits 0
    at_terminal 'liquidfs vol mnt'
    answer 'Passphrase of the volume' "$phrase"
    exits 0
    adopt_daemon
    echo data >mnt/file
    status_is '.encrypted and .health == "ok" and .alerts == []'
    liquidctl umount mnt
    mount_volume -o key_file=<(echo "$phrase")
    assert_eq "$(<mnt/file)" data
}

test_rekey_takes_a_passphrase_mounted_or_not() {
    random_file key 32
    make_volume 3 --key-file key
    mount_volume
    expect 1 'rekey --passphrase' liquidctl set mnt key_file=/dev/tty
    at_terminal 'liquidctl rekey --passphrase mnt'
    answer 'New passphrase' tiny-one
    answer 'same again' tiny-one
    exits 0
    shows 'easy to guess'
    rm key
    status_is '.health == "ok" and .alerts == []'
    unmount
    expect 1 '^$' grep -ra tiny-one vol mnt.log terminal.log

    at_terminal 'liquidctl rekey --passphrase vol'
    answer 'New passphrase' 'and now a much longer one'
    answer 'same again' 'and now a much longer one'
    answer 'Passphrase of the volume' tiny-one
    exits 0
    expect 1 'wrong key' liquidctl follow --key-file <(echo tiny-one) reader "$(url)/0"
    echo 'and now a much longer one' >key
    liquidctl follow --key-file key reader "$(url)/0"
}

test_a_weak_or_exposed_key_gets_a_warning() {
    echo hunter2 >short
    echo aaaaaaaaaaaaaaaaaaaaaaaa >dull
    random_file good 32
    chmod 600 short dull good
    expect 0 'warning: this key is easy to guess' mkfs.liquidfs --key-file short vol a b c
    expect 0 'warning: this key is easy to guess' liquidctl rekey vol dull
    assert_eq "$(liquidctl rekey vol good 2>&1 >/dev/null)" ''
    chmod 644 good
    expect 0 "every user may read the key file; run 'chmod 600 good'" \
        mkfs.liquidfs --key-file good other d e f
    mount_volume
    grep "every user may read the key file; run 'chmod 600 $WORK/good'" mnt.log
}

test_promote_names_the_settings_that_it_lacks() {
    mkfs.liquidfs --set alert_command=true vol a b c >mkfs.log
    liquidctl follow -o log_file=log reader a
    expect 0 'not set here: alert_command, heartbeat_command, health_command, status_listen, metrics_file\. So nobody is told of alerts' \
        liquidctl promote reader
}

run_tests "$@"
