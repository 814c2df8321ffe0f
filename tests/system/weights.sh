#!/usr/bin/env bash
# Unequal disks: --survive, reshape and growth. DISK_UNIT=128M makes the smallest disk 1 GiB.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"
# shellcheck source=../support/tree.sh
. "$(dirname "$0")/../support/tree.sh"

MIB=$((1024 * 1024))
UNIT=$(numfmt --from=iec "${DISK_UNIT:-1M}")

disks() { # SIZE...: in units; they get the next numbers
    local size
    for size; do
        small_disk "d$((++last_disk))" $((size * UNIT))
    done
}
last_disk=0

df_of() { df -B1 --output="$1" mnt | tail -1 | tr -d ' '; } # size|used|avail
on_disks() { find_live . -path './d[0-9]*' -type f -printf '%p %s\n' | sort; }
fragment_names() { find_live . -path './d*/data/*' -size +32k -type f | sort; }
pull() { for disk; do mv "$disk/n" "$disk/pulled"; done; } # DISK...
is_within() { assert_ge "$1" $(($2 * (100 - $3) / 100)) "$4" && assert_le "$1" $(($2 * (100 + $3) / 100)) "$4"; }

# Writes until the volume is full, and checks that df had promised that much: to within 3%, or on
# tiny disks to within the last write. The end is cut off, since the kernel writes out of order.
fill() { # NAME
    local promised written
    liquidctl gc mnt
    promised=$(df_of avail)
    expect error 'No space left' put_stream "$1" $((2 * promised + 4 * MIB))
    liquidctl sync mnt
    written=$(($(stat -c %b "mnt/$1") * 512))
    echo "df promised $promised bytes, and $written were written"
    assert_ge $((written + MIB)) $((promised * 97 / 100)) "bytes of $1"
    assert_le "$written" $((promised * 103 / 100)) "bytes of $1"
    status_is '.nodes.full == 0 and .objects.degraded == 0'
    truncate -s $((written - MIB)) "mnt/$1"
}

is_whole() { for name; do has_stream "$name" "$(stat -c %s "mnt/$name")"; done; } # NAME...

test_a_full_volume_survives_its_largest_disks() {
    disks 8 8 16 16 32 64
    expect 0 '100% of the bound.*unused .* on .*d5/n.*d6/n.*next disk.*any 2 disks' \
        mkfs.liquidfs --survive 2 vol "$WORK"/d{1..6}/n
    mount_volume
    is_within "$(df_of size)" $((48 * UNIT)) 2 "the size"
    assert_le "$(df_of used)" $((UNIT / 8)) "what an empty volume uses"
    fill a
    is_within "$(df_of used)" "$(stat -c %s mnt/a)" 6 "what is used"
    status_is '.margin.nodes == 2'
    unmount
    pull d6
    status_is '.margin.nodes == 1'
    pull d5
    status_is '.margin.nodes == 0 and .objects.unavailable + .objects.lost == 0'
    rm -r vol
    expect 1 '' liquidfsck --recover vol "$WORK/d1/n"
    mount_volume
    is_whole a
}

test_writes_go_on_without_the_largest_disk_but_not_without_two() {
    disks 8 8 16 16 16
    mkfs.liquidfs --survive 2 --set io_timeout=1s vol "$WORK"/d{1..5}/n
    pull d5
    mount_volume
    put_stream a 2M
    liquidctl sync mnt
    pull d4
    echo b >mnt/b
    expect 1 'only 3 of 5 nodes' liquidctl sync mnt
}

test_a_refusal_of_a_nodes_second_fragment_counts() {
    serve_faulty
    mkfs.liquidfs --survive 1 vol "$(url)/0" size=1G "$(url)/1" size=2G "$(url)/2" size=2G
    mount_volume
    put_stream a 1M
    remount
    fault nodes/2 403 GET "$(object_of mnt/a).4"
    expect 4 'refuses to serve' liquidfsck --deep mnt
    status_is '.nodes.unreadable == 1 and .margin.nodes == 0'
    heal nodes/2
    await status_is '.health == "ok" and .margin.nodes == 1'
}

test_majorities_count_nodes() {
    disks 8 8 8 64 64 64
    expect 0 'Reed-Solomon \(27, 11\)' mkfs.liquidfs --survive 2 vol "$WORK"/d{1..6}/n
    pull d1 d2 d3
    expect 1 'only 3 of 6 nodes answer' liquidctl gc vol
}

test_mkfs_says_when_commits_hang_on_one_disk() {
    disks 8 8 8 8
    expect 0 'go on with 0 down.*nothing is committed' \
        mkfs.liquidfs --dry-run --survive 1 vol "$WORK"/d1/{a,b,c} "$WORK"/d{2..4}/n
    expect 0 'go on with 1 down' \
        mkfs.liquidfs --dry-run --survive 1 vol "$WORK"/d1/{a,b} "$WORK"/d{2..4}/n
}

test_writes_go_on_while_a_host_is_down() {
    local nodes=()
    for host in a b c; do
        disks 8 8 8 8
        for i in 3 2 1 0; do nodes+=("$WORK/d$((last_disk - i))/n domain=$host"); done
    done
    printf '%s\n' "${nodes[@]}" >three
    head -8 three >two
    expect 0 'writes stop.*at least three domains' mkfs.liquidfs --dry-run --survive-domains 1 --nodes two vol
    expect 0 'writes stop.*--survive-domains 1' mkfs.liquidfs --nodes three vol
    mount_volume
    put_stream a 2M
    expect 0 '\(12, 7\)' liquidctl reshape --survive-domains 1 mnt
    pull d{5..8}
    put_stream b 2M
    liquidctl sync mnt
    remount
    is_whole a b
}

test_a_dry_run_changes_nothing() {
    disks 8 8 16 16 32 16
    expect 0 'dry run.*usable .*bound' mkfs.liquidfs --dry-run --survive 1 vol "$WORK"/d{1..5}/n
    assert_eq "$(find d? vol -mindepth 1 2>/dev/null)" "" "what a dry run made"
    mkfs.liquidfs --survive 1 vol "$WORK"/d{1..5}/n
    mount_volume
    put_stream a 4M
    unmount
    on_disks >before
    liquidctl node list --json vol | jq '.nodes[] | .id, .role, .slots' >nodes.before
    expect 0 'would be.*any 1 disk.*space would be.*It is.*only when repair' \
        liquidctl node add --dry-run vol "$WORK/d6/n"
    expect 0 'space would be.*would move in the background' liquidctl node remove --dry-run vol 3
    expect 0 'space would be.*would be rebuilt' liquidctl node replace --dry-run vol 1 "$WORK/d6/n"
    expect 0 'any 2 disks.*and 1\..*would move in the background' \
        liquidctl reshape --dry-run --survive 2 vol
    on_disks | diff before -
    [[ ! -e d6/n ]]
    liquidctl node list --json vol | jq '.nodes[] | .id, .role, .slots' | diff nodes.before -
}

test_a_further_disk_gives_its_space_at_once_and_rewrites_nothing() {
    disks 12 12 12 12 12 12 12
    mkfs.liquidfs --survive 2 vol "$WORK"/d{1..6}/n
    mount_volume
    put_stream a $((24 * UNIT))
    liquidctl sync mnt
    fragment_names >before
    expect 0 'Nothing has to move' liquidctl node add mnt "$WORK/d7/n"
    is_within "$(df_of size)" $((60 * UNIT)) 2 "the size"
    put_stream b $((4 * UNIT))
    remount
    status_is '.health == "ok" and .objects.queued == 0 and .objects.moving == 0'
    assert_eq "$(fragment_names | comm -13 - before)" "" "fragments that were rewritten"
    fill c
    remount
    is_whole a b c
}

# Fragments fill whole blocks, which df cannot foresee. On smaller disks that shows in fill().
grows_when_full() { # MKFS-OPTION...
    disks 16 16 16 16 16 16 16 16 16
    mkfs.liquidfs "$@" vol "$WORK"/d{1..6}/n
    mount_volume
    fill a
    liquidctl node add mnt "$WORK"/d{7..9}/n
    assert_ge "$(df_of avail)" $((28 * UNIT)) "what is free"
    fill b
    liquidctl repair mnt
    remount
    status_is '.health == "ok" and (.groups | length) == 1'
    is_whole a b
    expect 1 '' grep 'takes no more fragments' mnt.log
}

test_growth_rescues_a_full_volume() { grows_when_full --survive 2; }
test_growth_rescues_a_full_volume_with_a_slot_to_a_node() { grows_when_full; }

test_a_refused_write_succeeds_right_after_growth() {
    disks 8 8 8 8 8
    mkfs.liquidfs --survive 1 vol "$WORK"/d{1..3}/n
    mount_volume
    expect error 'No space left' put_stream a $((20 * UNIT))
    liquidctl node add mnt "$WORK"/d{4,5}/n
    put_stream b $((10 * UNIT))
    is_whole b
}

test_a_larger_disk_takes_the_place_of_an_old_one() {
    disks 8 16 16 16 16
    mkfs.liquidfs --survive 1 vol "$WORK"/d{1..4}/n
    mount_volume
    fill a
    pull d1
    liquidctl node replace mnt 1 "$WORK/d5/n"
    is_within "$(df_of size)" $((48 * UNIT)) 2 "the size"
    expect 0 "NODE[^/]*$WORK/d5/n[^/]*$WORK/d2/n" liquidctl node list mnt
    await status_is '.objects.degraded == 0'
    fill b
    unmount
    pull d2
    mount_volume
    is_whole a b
}

test_a_smaller_disk_and_a_removal_move_what_fits() {
    disks 16 16 16 16 16 8 2
    mkfs.liquidfs --survive 1 vol "$WORK"/d{1..5}/n
    mount_volume -o commit_interval=1s
    put_stream a $((51 * UNIT))
    liquidctl sync mnt
    pull d1
    expect 1 'would not have room.*--force' liquidctl node replace mnt 1 "$WORK/d7/n"
    liquidctl node replace mnt 1 "$WORK/d6/n"
    await status_is '.objects.degraded == 0'
    expect 1 'would not have room' liquidctl node remove mnt 6
    truncate -s $((40 * UNIT)) mnt/a
    liquidctl gc mnt
    liquidctl node remove mnt 6
    await status_is '.nodes.retired == 1 and .margin.nodes == 1'
    expect 1 '' grep 'takes no more fragments' mnt.log
    unmount
    pull d2 d6
    mount_volume -o commit_interval=1s
    is_whole a
}

test_a_spare_of_the_right_size_takes_a_lost_disks_slots() {
    disks 8 16 16 8 16
    mkfs.liquidfs --survive 1 --set lost_after=1s --set probe_interval=200ms vol "$WORK"/d{1..3}/n
    liquidctl node add --spare vol "$WORK"/d{4,5}/n
    mount_volume
    put_stream a $((16 * UNIT))
    liquidctl sync mnt
    pull d2
    await status_is '.nodes.spare == 1 and .nodes.up == 3 and .objects.degraded == 0'
    assert_eq "$(raw_bytes d4/n/*/data)" 0 "bytes on the small spare"
    unmount
    pull d3
    mount_volume
    is_whole a
}

has_layout_alert() { status_is 'any(.alerts[]; .id == "layout-outdated") == '"$1"; } # true|false

test_a_spare_that_is_too_small_is_named() {
    disks 8 16 16 4 16
    mkfs.liquidfs --survive 1 --set lost_after=1s --set probe_interval=200ms vol "$WORK"/d{1..3}/n
    liquidctl node add --spare vol "$WORK/d4/n"
    mount_volume
    put_stream a $((12 * UNIT))
    liquidctl sync mnt
    has_layout_alert false
    pull d2
    await status_is '.nodes.full == 1'
    has_layout_alert true
    liquidctl node replace mnt 4 "$WORK/d5/n"
    await status_is '.health == "ok" and .objects.degraded == 0'
    has_layout_alert false
    is_whole a
}

test_a_spare_on_a_members_disk_calls_for_a_reshape() {
    disks 16 16 16 16
    mkfs.liquidfs --survive 1 --set lost_after=1s --set probe_interval=200ms vol "$WORK"/d{1..4}/n
    liquidctl node add --spare vol "$WORK/d1/spare"
    mount_volume
    put_stream a 2M
    liquidctl sync mnt
    pull d2
    await status_is '.nodes.spare == 0 and .health == "ok" and (.action | test("reshape --survive 1"))'
    liquidctl reshape --survive 1 mnt
    liquidctl repair mnt
    has_layout_alert false
    unmount
    destroy d1/{n,spare}
    mount_volume
    is_whole a
}

test_reshape_weighs_a_volume_and_changes_what_it_survives() {
    disks 8 8 16 16 32 64
    expect 0 "--survive 2 would give .*liquidctl reshape --survive 2" \
        mkfs.liquidfs vol "$WORK"/d{1..6}/n
    mount_volume
    put_stream a $((16 * UNIT))
    expect 0 'Nothing has to move' liquidctl reshape --survive 2 mnt
    is_within "$(df_of size)" $((48 * UNIT)) 2 "the size"
    put_stream b $((4 * UNIT))
    liquidctl sync mnt
    expect 1 'nearest possible is --survive 5' liquidctl reshape --survive 6 mnt
    expect 1 'would not have room' liquidctl reshape --survive 4 mnt
    expect 0 'will move in the background' liquidctl reshape --survive 3 mnt
    await status_is '.margin.nodes == 3'
    unmount

    rm -r vol
    expect 1 'now the writer' liquidfsck --recover vol "$WORK/d1/n"
    status_is '.survive.disks == 3'
    expect 0 '\(6, 4\).*--survive 3 is given up' liquidctl reshape --k 4 vol
    liquidctl repair vol
    pull d5 d6
    mount_volume
    is_whole a b
}

test_moving_in_without_spare_disks() {
    disks 16 12 16 24 8 20
    for i in 4 5 6; do random_file "d$i/old" $((7 * UNIT)) && cp "d$i/old" "old$i"; done
    mkfs.liquidfs --survive 1 vol "$WORK"/d{1..3}/n
    mount_volume
    fill first
    truncate -s $((12 * UNIT)) mnt/first
    for i in 4 5 6; do
        cp "d$i/old" "mnt/old$i"
        liquidctl sync mnt
        rm "d$i/old"
        liquidctl node add mnt "$WORK/d$i/n"
    done
    is_within "$(df_of size)" $((72 * UNIT)) 4 "the size"
    fill last
    unmount
    pull d4
    mount_volume
    for i in 4 5 6; do cmp "old$i" "mnt/old$i"; done
    is_whole first last
}

test_other_files_on_the_disks_are_not_used_space() {
    disks 16 16 16
    random_file d1/other $((8 * UNIT))
    mkfs.liquidfs --survive 1 vol "$WORK"/d{1..3}/n
    mount_volume
    is_within "$(df_of size)" $((24 * UNIT)) 2 "the size"
    assert_le "$(df_of used)" $((UNIT / 8)) "what an empty volume uses"
    fill a
}

test_mistakes_are_refused() {
    disks 8 8 8
    expect 1 'nearest possible is --survive 2' mkfs.liquidfs --survive 3 vol "$WORK"/d{1..3}/n
    expect 2 'not both' mkfs.liquidfs --survive 1 --k 2 vol "$WORK"/d{1..3}/n
    expect 1 'stands where the VOLUME does' mkfs.liquidfs "$WORK"/d{1..3}
    small_disk tiny 2M
    expect 0 'tiny becomes the VOLUME' mkfs.liquidfs --dry-run "$WORK/tiny" "$WORK"/d{1..3}
    expect 1 'larger one' mkfs.liquidfs tiny/vol "$WORK"/d{1..3}/n
    assert_eq "$(find d? tiny vol -mindepth 1 2>/dev/null)" "" "what is left"
    mkfs.liquidfs vol "$WORK"/d{1..3}/n
    expect 2 'takes one of' liquidctl reshape vol
}

run_tests "$@"
