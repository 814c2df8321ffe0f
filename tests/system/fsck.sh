#!/usr/bin/env bash
# liquidfsck, and damage of every kind: the right bytes or an error, and the culprit named.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"

fragment() { echo "nodes/$1"/*/data/"$2"*; } # NODE NAME
flip() { printf 'rot' | dd of="$1" bs=1 seek="$2" conv=notrunc status=none; }
snapshot() { find "$@" -type f -print0 | sort -z | xargs -0 md5sum; }
as_json() { liquidfsck --json "$@" || true; }

# Two files, each in an object of its own, which `one` and `two` name.
two_files() { # [MKFS-OPTION]...
    make_volume 6 "$@"
    mount_volume
    mkdir mnt/a mnt/b
    random_file one 1M && cp one mnt/a/ && liquidctl sync mnt
    random_file two 1M && cp two mnt/b/ && liquidctl sync mnt
    one=$(object_of mnt/a/one)
    two=$(object_of mnt/b/two)
    unmount
}

names_and_mends() { # BAD-NODES-AS-JSON
    local before
    before=$(snapshot nodes)
    expect 4 'bad fragment' liquidfsck --deep vol
    assert_eq "$(as_json --deep vol | jq -c '[.findings[] | select(.kind == "fragment") | .node |
        sub(".*/"; "") | tonumber] | unique')" "$1"
    assert_eq "$(snapshot nodes)" "$before"
    cp -a nodes nodes.bad
    expect 1 'mended' liquidfsck -y --deep vol
    expect 0 'health: ok' liquidfsck --deep vol
    cp -a nodes.bad/. nodes
    mount_volume
    cmp one mnt/a/one
    cmp two mnt/b/two
}

test_a_flipped_bit() {
    two_files
    flip "$(fragment 1 "$one")" 9000
    expect 0 '' liquidfsck vol
    expect 0 '' liquidfsck --deep --path /b vol
    expect 4 "$(url)/1 has a bad fragment: .*$one" liquidfsck --deep --path a vol
    names_and_mends '[1]'
}

test_a_truncated_fragment() {
    two_files
    truncate -s 100000 "$(fragment 2 "$one")"
    expect 0 "$(url)/2 has lost 1 fragment.*wrong size" liquidfsck vol
    names_and_mends '[2]'
}

# A bad sector: the node is well, but cannot read one of its files to the end.
test_a_fragment_that_its_node_cannot_read() {
    local before
    serve_faulty
    two_files
    fault nodes/1 reset GET "$one"
    fault nodes/4 500 GET "$two"
    expect 4 "/1 has a bad fragment: [^ ]*$one.*/4 has a bad fragment: [^ ]*$two" liquidfsck --deep vol
    before=$(stat -c %i "$(fragment 1 "$one")")
    expect 1 'rebuilt .* of 2 objects' liquidfsck -y --deep vol
    test "$(stat -c %i "$(fragment 1 "$one")")" != "$before"

    # When most nodes fail at once, their disks are not to blame.
    heal nodes/1 && heal nodes/4
    fault nodes 500 GET "$one"
    expect 4 'damaged file: /a/one' liquidfsck -y --deep vol
    heal nodes
    status_is '.objects.degraded == 0'
}

test_a_fragment_whose_read_hangs() {
    serve_faulty
    two_files
    fault nodes/1 hang GET "$one"
    expect 1 "mended: node $(url)/1 has a bad fragment: [^ ]*$one" \
        liquidfsck -y --deep -o io_timeout=2s vol
    status_is '.nodes.up == 6'
}

swapped_fragments() { # [MKFS-OPTION]...
    local first second
    two_files "$@"
    first=$(fragment 0 "$one") second=$(fragment 3 "$one")
    mv "$first" held && mv "$second" "$first" && mv held "$second"
    cp "$(fragment 1 "$one")" "$(fragment 1 "$two")"
    names_and_mends '[0,1,3]'
}

test_swapped_fragments() { swapped_fragments; }

test_swapped_fragments_encrypted_and_compressed() {
    echo secret >key
    swapped_fragments --key-file key --set compression=zstd
}

test_damage_scattered_over_every_fragment_is_mended() {
    local node
    two_files
    for node in {0..5}; do flip "$(fragment "$node" "$one")" $((node * 20000 + 5000)); done
    assert_eq "$(as_json --deep vol | jq -c .damaged_paths)" '[]'
    names_and_mends '[0,1,2,3,4,5]'
}

test_lost_files_are_listed_give_eio_and_can_be_removed_or_rewritten() {
    two_files
    mount_volume
    ln mnt/a/one mnt/a/$'new\nline\xff'
    cp mnt/a/one mnt/clone
    unmount
    rm nodes/{0,1,2}/*/data/"$one"*
    assert_eq "$(as_json vol | jq -r '.damaged_paths | sort | join(" ")')" \
        '/a/new\x0aline\xff /a/one /clone'
    expect 0 '' liquidfsck --path /b vol
    expect 4 'damaged file: /a/one.*data-lost' liquidfsck -y vol
    mount_volume
    expect 1 'Input/output error' cp mnt/a/one copy
    cmp two mnt/b/two
    rm mnt/clone
    cp one mnt/a/one
    liquidctl sync mnt
    expect 0 'health: ok' liquidfsck mnt
    remount
    cmp one mnt/a/one
}

test_a_small_file_on_a_surviving_node_is_not_called_damaged() {
    local file listed
    make_volume 6
    mount_volume
    for file in {10..49}; do random_file "mnt/$file" 4096; done
    liquidctl sync mnt
    one=$(object_of mnt/10)
    remount
    rm nodes/{0,1,5}/*/data/"$one"*
    listed=$(as_json mnt | jq -r '.damaged_paths | sort | .[]')
    assert_eq "$(wc -l <<<"$listed")" 20
    assert_eq "$listed" "$(for file in {10..49}; do cat "mnt/$file" &>/dev/null || echo "/$file"; done)"
}

test_a_file_reads_though_its_sector_of_the_cache_has_lost_bytes() {
    local file
    make_volume 6 --set disk_cache_size=64M
    mount_volume
    for file in {10..49}; do random_file "mnt/$file" 250; done
    liquidctl sync mnt
    one=$(object_of mnt/10)
    remount
    rm nodes/{0,1,5}/*/data/"$one"*
    assert_eq "$(as_json mnt | jq -r '.damaged_paths | sort | .[]')" \
        "$(for file in {10..49}; do cat "mnt/$file" &>/dev/null || echo "/$file"; done)"
    cat mnt/49 >/dev/null
}

# Too little of the object is dead for an ordinary compaction.
test_gc_saves_the_files_that_a_lost_object_still_gives() {
    local file
    make_volume 20 --k 17
    mount_volume
    mkdir files
    for file in {100..167}; do random_file "files/$file" 4096; done
    cp files/* mnt
    liquidctl sync mnt
    one=$(object_of mnt/100)
    liquidctl snapshot create mnt before
    remount
    rm nodes/{0,17,18,19}/*/data/"$one"*
    for file in $(as_json mnt | jq -r '.damaged_paths[] | select(contains("before") | not)'); do
        rm "mnt$file" "files$file"
    done
    liquidctl gc mnt
    expect 4 'damaged file: /.snapshots/before/.*data-lost' liquidfsck mnt
    liquidctl snapshot delete mnt before
    expect 4 'can still be read.*liquidctl gc.*data-lost' liquidfsck mnt
    liquidctl gc mnt
    expect 0 'health: ok' liquidfsck --deep mnt
    remount
    diff -r files mnt
}

test_a_damaged_staging_area_gives_an_error_and_the_path() {
    make_volume 3 --set commit_interval=1h
    mount_volume
    random_file data 1M
    dd if=data of=mnt/data bs=1M conv=fsync status=none
    stop mnt
    flip "$(find vol/staging -type f -size +512k)" 500000
    expect 4 'staged copy.*damaged file: /data' liquidfsck vol
    mount_volume
    expect 1 'Input/output error' cp mnt/data copy
    rm mnt/data
    liquidctl sync mnt
    expect 0 '' liquidfsck mnt
}

test_a_damaged_database_gives_an_error_and_recovery_mends_it() {
    local offset status=0
    two_files
    for ((offset = 6000; offset < $(stat -c %s vol/meta.db); offset += 4096)); do
        flip vol/meta.db "$offset"
    done
    liquidfsck vol &>said || status=$?
    ((status == 4 || status == 8))
    grep -q -- --recover said
    mv vol vol.damaged
    expect 1 '' liquidfsck --recover vol "$(url)/0"
    mount_volume
    cmp one mnt/a/one
}

test_orphans_are_reported_and_go_only_with_y() {
    local orphan
    two_files
    orphan=$(fragment 4 "$one")
    orphan=${orphan/$one/0123456789abcdef0123456789abcdef}
    cp "$(fragment 4 "$one")" "$orphan"
    expect 0 '1 orphaned fragment' liquidfsck vol
    [[ -e $orphan ]]
    expect 1 'deleted' liquidfsck -y vol
    [[ ! -e $orphan ]]
    expect 0 '' liquidfsck -y --deep vol
}

test_one_frozen_node_does_not_hang_it() {
    serve && serve frozen
    mkfs.liquidfs --set io_timeout=1h vol "$(url frozen)/0" "$(url)/{1..11}" >mkfs.log
    mount_volume
    random_file mnt/data 1M
    unmount
    signal STOP frozen
    expect 0 "$(url frozen)/0 does not answer" timeout 120 liquidfsck --deep vol
}

test_it_fails_when_commits_have_stopped() {
    make_volume 3 --set io_timeout=1s
    mount_volume
    liquidctl sync mnt
    echo new >mnt/file
    stop nodes
    expect 1 'node' liquidctl sync mnt
    expect 1 'stays mounted' liquidctl umount mnt
    expect 4 'at-risk' liquidfsck mnt
    status_is '.commit.pending_seconds > 0 and .commit.failure + .upload_failure != ""'
    expect 0 'not the nodes' liquidfsck -a mnt
    serve
    await liquidctl sync mnt
    expect 0 '' liquidfsck mnt
}

test_wrong_use_has_its_own_exit_codes() {
    mkdir empty
    expect 8 'no volume at missing' liquidfsck missing
    expect 8 'empty' liquidfsck empty
    expect 16 'did you mean --deep' liquidfsck --depe empty
    expect 16 'contradict' liquidfsck -n -y empty
    assert_eq "$(ls -A empty)" ""
    make_volume 3
    expect 8 'has no /nowhere' liquidfsck --path nowhere vol
}

test_a_terminal_gets_a_progress_bar() {
    two_files
    destroy nodes/2
    liquidctl node replace --blank vol
    expect 0 '\[.{30}\] +[0-9]+%' script -qec 'liquidctl repair vol' /dev/null
    expect 0 '\[.{30}\] +[0-9]+%' script -qec 'liquidfsck --deep vol' /dev/null
    [[ $(liquidfsck --deep vol 2>&1) != *%* ]]
}

run_tests "$@"
