#!/usr/bin/env bash
# Reading: what is fetched, what is kept, and how a reader fares while the nodes are silent.
# sanitizers: asan tsan
# under tsan: end_or_skip many_streams disk_cache silent_nodes follower
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"

cache() { status ".cache.$1"; }
read_direct() { dd if="$1" iflag=direct bs=256K status=none "${@:2}"; } # FILE [OPERAND]...
is_in_a_read() { grep -qE 'request_wait_answer|folio_wait|wait_on_page' "/proc/$(pid_of "$1")/wchan"; }

store_file() { # SIZE NODE-COUNT [MKFS-OPTION]...
    make_volume "${@:2}"
    mount_volume
    random_file file "$1"
    cp file mnt/file
    unmount
}

test_a_small_read_fetches_little_and_a_stream_each_byte_once() {
    store_file 24M 6 --set object_size=5MiB
    mount_volume
    # On a busy machine, a read may give up on its one node and ask the others.
    for _ in 1 2 3; do
        remount
        read_direct mnt/file bs=4K skip=1234 count=1 | cmp -n 4K -i 0:$((1234 << 12)) - file
        (($(cache node_read_bytes) > 16 << 10)) || break
    done
    assert_ge "$(cache node_read_bytes)" 4096 "bytes fetched for 4 KiB"
    assert_le "$(cache node_read_bytes)" $((16 << 10)) "bytes fetched for 4 KiB"
    cmp file mnt/file &
    read_direct mnt/file | cmp - file
    wait $!
    assert_ge "$(cache read_ahead_bytes)" $((22 << 20)) "bytes read ahead"
    assert_le "$(cache node_read_bytes)" $((30 << 20)) "bytes fetched for two readers"
    stop nodes
    read_direct mnt/file | cmp - file
}

test_a_stream_may_end_or_skip_before_what_was_asked_for() {
    store_file 24M 6
    mount_volume -o cache_size=4MiB
    read_direct mnt/file count=20 | cmp -n 5M - file
    read_direct mnt/file skip=40 count=20 | cmp -n 5M -i 0:10M - file
    read_direct mnt/file skip=20 | cmp -i 0:5M - file
    read_direct mnt/file count=20 | cmp -n 5M - file
    unmount
}

test_read_ahead_runs_on_across_small_files() {
    make_volume 6
    mount_volume
    random_file all 4M
    split -b 10000 -a 3 all mnt/
    remount
    cat mnt/* | cmp - all
    assert_ge "$(cache read_ahead_bytes)" $((4000 << 10)) "bytes read ahead"
}

test_a_degraded_read_keeps_the_block_that_it_decoded() {
    store_file 1M 6 --k 4
    destroy nodes/0
    mount_volume
    read_direct mnt/file bs=4K count=1 >/dev/null
    read_direct mnt/file bs=4K skip=100 count=1 >/dev/null
    stop nodes
    read_direct mnt/file bs=4K skip=101 count=3 | cmp -n 12K -i 0:404K - file
}

test_many_streams_stay_within_the_limit() {
    local i pids=()
    store_file 12M 6
    mount_volume -o cache_size=4MiB
    for i in {0..11}; do
        read_direct mnt/file skip=$((4 * i)) count=4 | cmp -n 1M -i "0:${i}M" - file &
        pids+=($!)
    done
    for i in "${pids[@]}"; do wait "$i"; done
    assert_le "$(cache memory_bytes)" $((4 << 20))
}

test_the_disk_cache_serves_and_is_checked() {
    local fd
    store_file 12M 6
    mkdir spare
    mount_volume -o cache_size=4MiB,disk_cache_size=16MiB,disk_cache_dir=spare
    read_direct mnt/file | cmp - file
    stop nodes
    read_direct mnt/file | cmp - file
    serve
    fd=$(find "/proc/$(pid_of mnt)/fd" -lname "$WORK/spare/*" || true) # others close meanwhile
    echo damage | dd of="$fd" bs=1 seek=100000 conv=notrunc status=none
    await status_is '.nodes.up == 6'
    read_direct mnt/file | cmp - file
    liquidctl set mnt disk_cache_size=1MiB
    assert_le "$(cache disk_bytes)" $((1 << 20))
    assert_le "$(stat -Lc %s "$fd")" $((1 << 20))
}

test_silent_nodes_block_only_their_readers() {
    local i
    store_file 8M 6
    mount_volume -o io_timeout=1h
    signal STOP nodes
    spawn ticking sh -c 'exec posix ticking mnt/file >copy'
    await is_in_a_read ticking
    for i in {1..100}; do
        spawn "reader$i" dd if=mnt/file of=/dev/null iflag=direct bs=4K skip=$((20 * i)) count=1
    done
    await is_in_a_read reader100
    mkdir mnt/new
    assert_eq "$(echo mnt/*)" "mnt/file mnt/new"
    stop reader1 TERM
    stop reader100 KILL
    signal CONT nodes
    await ended ticking
    cmp file copy
}

test_a_read_that_times_out_is_an_error_and_the_next_one_works() {
    store_file 2M 6
    mount_volume -o io_timeout=300ms
    signal STOP nodes
    expect error 'Input/output error' cat mnt/file
    signal CONT nodes
    await cmp file mnt/file
}

view_is() { [[ "$(echo view/*) $(<view/text)" == "$1" ]]; }

test_a_follower_forgets_what_the_writer_changes() {
    store_file 1M 6
    mount_volume
    echo old >mnt/text
    liquidctl sync mnt
    liquidctl follow copy "$(url)/0"
    mount_at copy view -o follow_interval=50ms
    view_is "view/file view/text old"
    expect error Read-only touch view/new
    exec 3<view/file
    touch -r mnt/text time
    echo new | dd of=mnt/text conv=notrunc status=none
    touch -r time mnt/text
    mv mnt/file mnt/gone
    rm mnt/gone
    touch mnt/new
    liquidctl gc mnt
    await view_is "view/new view/text new"
    expect error 'Stale|No such' cat <&3
}

run_tests "$@"
