#!/usr/bin/env bash
# Volumes on what operators have: plain disks, nginx, TLS. s3.sh has S3, and a mix of all.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"
# shellcheck source=../support/disk.sh
. "$ROOT/tests/support/disk.sh"

test_an_unmounted_disk_is_a_missing_node() {
    local i
    for i in {1..6}; do small_disk "disk$i" 64M; done
    mkfs.liquidfs vol disk{1..6}/liquid >mkfs.log
    assert_eq "$(liquidctl node list --json vol | jq '[.. | .domain? // empty] | unique | length')" 6
    mount_volume -o probe_interval=50ms
    fill_volume
    liquidctl sync mnt

    mkdir shelf
    mount --bind disk3 shelf
    await umount disk3
    await status_is '.nodes.up == 5'
    random_file tree/later 500000
    cp tree/later mnt/tree/
    remount -o probe_interval=50ms
    diff -r tree mnt/tree
    assert_eq "$(ls -A disk3)" '' "what was written under the mount point"

    mount --bind shelf disk3
    await status_is '.nodes.up == 6'
    liquidctl repair mnt
    status_is '.objects.min_fragments == 6'
    check_volume
}

test_a_frozen_disk_stalls_nothing() {
    loop_disk frozen 64M
    mkfs.liquidfs --k 3 vol frozen/liquid 'disk{1..5}' >mkfs.log
    mount_volume -o io_timeout=2s
    fsfreeze -f frozen
    trap 'fsfreeze -u frozen' EXIT
    fill_volume
    liquidctl sync mnt
    status_is '.objects.min_fragments == 5'
    fsfreeze -u frozen
    trap - EXIT
    liquidctl repair mnt
    check_volume
}

test_each_server_takes_over_the_files_of_another() {
    mkdir nodes
    mkfs.liquidfs --set settle_time=0 vol 'nodes/{0..5}' >mkfs.log
    mount_volume
    fill_volume
    unmount

    serve_nginx nodes
    rm -r vol
    expect 1 '' liquidfsck --recover vol "$(url)/{0..5}"
    mount_volume
    echo nginx | tee tree/second >mnt/tree/second
    check_volume
    grep -q 'PUT /0/' nodes.access

    stop nodes
    serve
    echo liquidnode | tee tree/third >mnt/tree/third
    check_volume
    unmount

    stop nodes
    rm -r vol
    expect 1 '' liquidfsck --recover vol 'nodes/{0..5}'
    mount_volume
    diff -r tree mnt/tree
}

test_nginx_loses_power_before_it_has_synced() {
    loop_disk nodes 128M
    serve_nginx nodes
    mkfs.liquidfs --set settle_time=1h vol "$(url)/{0..5}" >mkfs.log
    sync -f nodes
    mount_volume -o probe_interval=50ms
    fill_volume
    liquidctl sync mnt
    assert_eq "$(find_live nodes -size +500k | wc -l)" 6 "acknowledged fragments"

    power-cut nodes
    stop nodes
    power_on nodes
    (($(find nodes -size +500k | wc -l) <= 3)) || skip "the kernel wrote the fragments back before the cut"
    serve_nginx nodes
    await status_is '.nodes.up == 6'
    liquidctl set mnt settle_time=100ms
    await nothing_is_staged
    unmount

    rm -r vol
    expect 1 '' liquidfsck --recover vol "$(url)/{0..5}"
    mount_volume
    diff -r tree mnt/tree
}

test_an_object_that_moves_before_it_has_settled() {
    serve_nginx nodes
    mkfs.liquidfs --set settle_time=1h vol "$(url)/{0..8}" >mkfs.log
    mount_volume
    fill_volume
    liquidctl sync mnt
    liquidctl node remove mnt "$(url)/{6..8}"
    await status_is '.objects.moving == 0'
    liquidctl set mnt settle_time=100ms
    await nothing_is_staged
    check_volume
}

# A machine without a battery for its clock starts in the past.
test_objects_settle_after_a_crash_that_sets_the_clock_back() {
    local past=(env DONT_FAKE_MONOTONIC=1 faketime -f -100d)
    need_program faketime
    serve_nginx nodes
    "${past[@]}" "$ROOT/build/bin/mkfs.liquidfs" --set settle_time=1ms vol "$(url)/{0..5}" >mkfs.log
    mount_volume -o settle_time=1h
    fill_volume
    liquidctl sync mnt
    drop_mount
    await settles "${past[@]}" "$ROOT/build/bin/liquidctl"
}

settles() { "$@" sync vol && nothing_is_staged; } # LIQUIDCTL...

test_tls_and_http2_keep_the_token_secret() {
    make_token
    make_certificate tls
    serve one --token-file token --tls-cert tls.crt --tls-key tls.key
    serve_nginx two tls token
    expect error 'certificate' mkfs.liquidfs vol "$(url one)/{0..2}" token_file=token
    expect error 'token' mkfs.liquidfs vol "$(url one)/{0..2}" ca_file=tls-ca.crt
    mkfs.liquidfs --set settle_time=0 --set ca_file=tls-ca.crt vol \
        "$(url one)/{0..19}" "$(url two)/{0..19}" token_file=token >mkfs.log
    mount_volume -o log_level=debug
    fill_volume
    check_volume -o log_level=debug
    grep -q 'GET /0/.*HTTP/2.*206' two.access

    liquidctl status --json mnt >status.log
    liquidctl node list --json mnt >list.log
    cat "/proc/$(pid_of mnt)/cmdline" "/proc/$(pid_of one)/cmdline" >processes.log
    unmount
    expect 1 '^$' grep -rlD skip -f token ./*.log vol one two
}

test_nodes_on_ipv6() {
    grep -qs ' lo$' /proc/net/if_inet6 || skip "loopback has no IPv6 address"
    spawn nodes liquidnode --listen '[::1]:0' nodes
    await grep -q 'http://' nodes.log
    mkfs.liquidfs vol "$(grep -om 1 'http://\[::1\]:[0-9]*' nodes.log)/{01..06}" >mkfs.log
    mount_volume
    fill_volume
    check_volume
}

test_a_wide_volume_works_with_few_descriptors() {
    make_volume 90
    ulimit -n 200
    mount_volume
    fill_volume
    check_volume
}

run_tests "$@"
