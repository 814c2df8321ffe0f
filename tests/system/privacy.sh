#!/usr/bin/env bash
# Encryption and compression, through the programs.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

MARK=strictly-confidential-marker

secret_volume() { # [MKFS-OPTION]...
    echo 'correct horse battery staple' >key
    make_volume 6 --key-file key "$@"
    mount_volume
    for _ in {1..2000}; do echo "$MARK"; done >plain
    cp plain "mnt/$MARK"
    setfattr -n "user.$MARK" -v "$MARK" "mnt/$MARK"
    unmount
}

snapshot() { find "$@" -type f -print0 | sort -z | xargs -0 md5sum; }

test_the_nodes_show_no_content_name_attribute_or_address() {
    secret_volume
    grep -qi 'lost' mkfs.log
    expect 1 '' grep -rlaF -e "$MARK" -e 127.0.0.1 -e 'correct horse' nodes
    expect 1 '' grep -rlaF 'correct horse' vol
    make_plain_copy
    grep -rqaF "$MARK" open
}

make_plain_copy() {
    serve open
    mkfs.liquidfs vol2 "$(url open)/{0..5}" >mkfs.log
    mount_at vol2 mnt2
    cp plain mnt2/
    unmount mnt2
}

test_a_wrong_or_missing_key_is_refused_and_changes_nothing() {
    local before
    secret_volume
    before=$(snapshot nodes vol/meta.db)
    mv key right
    expect error 'key' liquidfs vol mnt
    echo wrong >key
    expect error 'key' liquidfs vol mnt
    expect 8 'key' liquidfsck vol
    expect 8 'key' liquidfsck --recover new "$(url)/0"
    expect 8 'key' liquidfsck --recover --key-file key new "$(url)/0"
    expect 1 'key' liquidctl follow --key-file key new "$(url)/0"
    [[ ! -e new ]]
    assert_eq "$(snapshot nodes vol/meta.db)" "$before"
    liquidctl set vol key_file=right
    mount_volume
    cmp plain "mnt/$MARK"
}

test_a_passphrase_is_the_same_however_it_was_saved() {
    local saved
    secret_volume
    for saved in '%s' '%s\r\n' '\xef\xbb\xbf%s\r\n'; do
        # shellcheck disable=SC2059
        printf "$saved" 'correct horse battery staple' >key
        expect 0 '' liquidfsck vol
    done
}

test_the_key_file_changes_without_rewriting_data() {
    local before
    secret_volume
    before=$(snapshot nodes/*/*/data)
    head -c 32 /dev/urandom >new-key
    liquidctl rekey vol new-key
    assert_eq "$(snapshot nodes/*/*/data)" "$before"
    expect 0 '' liquidfsck vol
    expect 8 'key' liquidfsck --key-file key vol
    rm -r vol
    expect 8 'key' liquidfsck --recover --key-file key vol "$(url)/{0..5}"
    expect 1 '' liquidfsck --recover --key-file new-key vol "$(url)/3"
    mount_volume
    cmp plain "mnt/$MARK"
}

test_a_node_that_missed_a_new_key_file_gets_it_but_not_from_a_stale_volume() {
    local before
    echo first >key
    echo second >new-key
    make_volume 6 --key-file key
    mv nodes/0 away
    expect 0 '1 missing node' liquidctl rekey vol new-key
    cp -a vol old
    liquidctl set vol compression=zlib
    liquidctl sync vol
    mv away nodes/0
    before=$(snapshot nodes/0/label)
    expect 1 stale liquidctl repair old
    assert_eq "$(snapshot nodes/0/label)" "$before"
    liquidctl repair vol
    liquidctl follow --key-file new-key follower "$(url)/0"
    expect 0 "former writer's key file" liquidctl promote follower
}

test_a_key_file_that_would_not_last_is_refused() {
    local before
    expect 1 'not a pipe' mkfs.liquidfs --key-file <(echo piped) vol ./disk{0..2}
    echo 'not the keyword' >default
    make_volume 3 --key-file default
    mount_volume
    before=$(snapshot nodes/*/label)
    cp default mnt/key
    cp default vol/key
    ln -s mnt/key link
    expect 1 'inside the volume' liquidctl rekey mnt link
    expect 1 'inside the volume' liquidctl rekey mnt vol/key
    expect 1 'inside the volume' liquidctl set mnt key_file=link
    expect 1 'file that stays' liquidctl rekey mnt <(echo piped)
    assert_eq "$(snapshot nodes/*/label)" "$before"
    echo another >new-key
    liquidctl rekey mnt /dev/fd/7 7<new-key
    unmount
    expect 0 '' liquidfsck --key-file new-key vol
}

test_c_headers_take_under_0_6_raw_bytes_per_byte() {
    make_volume 12 --set compression=zstd
    mount_volume
    cp -a /usr/include/linux mnt/
    remount
    assert_le $(($(disk_bytes nodes) * 10)) $(($(du -sb /usr/include/linux | cut -f1) * 6))
    status_is '.space.compression_ratio > 2.5'
    expect 0 'compressed [0-9.]+ to 1' liquidctl status mnt
    diff -r /usr/include/linux mnt/linux
}

test_repair_compaction_moves_clones_and_recovery_work_with_both() {
    local method
    secret_volume
    mount_volume
    mkdir expected
    for method in zlib:1 none zstd:7; do
        liquidctl set mnt "compression=$method"
        cp -a /usr/include/linux/netfilter "expected/$method"
        random_file "expected/$method/noise" 300K
        cp -a "expected/$method" mnt/
        cp "mnt/$method/noise" "mnt/$method/clone"
        cp "expected/$method/noise" "expected/$method/clone"
        liquidctl sync mnt
    done
    rm "mnt/$MARK" {mnt,expected}/*/xt_*
    liquidctl gc mnt
    destroy nodes/{0,4}
    liquidctl node replace --blank mnt
    liquidctl repair mnt
    liquidctl node add mnt "$(url)/{6..39}"
    liquidctl repair mnt
    unmount
    expect 0 '' liquidfsck --deep vol
    destroy vol nodes/{0..9}
    expect 1 '' liquidfsck --recover --key-file key vol "$(url)/20"
    mount_volume
    diff -r expected mnt
}

run_tests "$@"
