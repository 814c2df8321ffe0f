#!/usr/bin/env bash
# The S3 gateway with real clients, and what liquidfs-sharing(7) says of it.
# sanitizers: none
# time limit: 40m
# shellcheck source=../support/shares.sh
. "$(dirname "$0")/../support/shares.sh"

conda_install rclone
conda_prefix boto3 boto3
loopback_only "$@"

start() { # [MOUNT-OPTION]...
    make_volume 6
    mount_volume "$@"
    serve_gateway mnt
    gateway_request /bucket -X PUT
}

boto() { "${PYTHON:-/usr/bin/python3}" "$ROOT/tests/tools/s3-client.py" "$@"; }
put() { gateway_request "/bucket/$1" -T "${2:-$1}"; }            # KEY [FILE]
has() { gateway_request "/bucket/$1" | cmp - "${2:-$1}"; }       # KEY [FILE]
lacks() { [[ $(gateway_request "/bucket/$1" 2>&1) == *404* ]]; } # KEY

lose_the_state_directory() {
    stop s3
    drop_mount
    destroy vol
    expect 1 '' liquidfsck --recover vol "$(url)/{0..5}"
    mount_volume "$@"
    serve_gateway mnt
}

test_only_the_right_key_over_tls_gets_in() {
    start
    random_file data 1000
    put data
    expect 22 'error: 40[03]' curl -fsS --cacert tls-ca.crt "$GATEWAY/bucket/data"
    AWS_SECRET_ACCESS_KEY=wrong expect 22 'error: 403' gateway_request /bucket/data
    GATEWAY=${GATEWAY/https/http} expect 22 'error: 400' gateway_request /bucket/data
}

test_awscli() {
    need_program /usr/bin/aws
    start
    mkdir -p tree/dir
    random_file tree/large 20M
    random_file 'tree/dir/a b+c' 1000
    aws s3 mb s3://other
    aws s3 sync tree s3://other
    diff -r tree mnt/s3/other
    assert_eq "$(aws s3 sync tree s3://other)" "" "a second sync"
    aws s3 cp 's3://other/dir/a b+c' s3://bucket/copy
    has copy 'tree/dir/a b+c'
    aws s3 sync s3://other back
    diff -r tree back
    aws s3 rb --force s3://other
    [[ ! -e mnt/s3/other ]]
}

test_boto3() { start && boto basics; }

# By default it sends a checksum after the body. The gateway must not store that as data.
test_the_newest_boto3() {
    need_program "$CONDA_DIR/boto3/bin/python"
    start
    PYTHON=$CONDA_DIR/boto3/bin/python
    expect 1 MissingContentLength boto basics
    AWS_REQUEST_CHECKSUM_CALCULATION=when_required boto basics
}

test_odd_names() { start && boto names; }

test_s3cmd() {
    need_program s3cmd
    start
    printf '%s\n' '[default]' "host_"{base,bucket}" = ${GATEWAY#*//}" "ca_certs_file = $AWS_CA_BUNDLE" \
        "access_key = $AWS_ACCESS_KEY_ID" "secret_key = $AWS_SECRET_ACCESS_KEY" \
        'bucket_location = us-east-1' >.s3cfg
    mkdir -p tree/dir back
    random_file tree/large 20M
    random_file tree/dir/small 1000
    s3cmd -c .s3cfg put -r tree s3://bucket/
    diff -r tree mnt/s3/bucket/tree
    s3cmd -c .s3cfg sync s3://bucket/tree back/
    diff -r tree back/tree
    s3cmd -c .s3cfg del s3://bucket/tree/large
    lacks tree/large
    expect error ParseError s3cmd -c .s3cfg cp s3://bucket/tree/dir/small s3://bucket/copy
}

test_restic() {
    need_program restic
    start
    export RESTIC_REPOSITORY=s3:$GATEWAY/bucket RESTIC_PASSWORD=secret
    mkdir tree
    random_file tree/first 30M
    restic --cacert tls-ca.crt --no-cache init
    restic --cacert tls-ca.crt --no-cache backup tree
    mv tree/first first
    random_file tree/second 10M
    restic --cacert tls-ca.crt --no-cache backup tree
    restic --cacert tls-ca.crt --no-cache forget --keep-last 1 --prune
    liquidctl sync mnt
    lose_the_state_directory
    restic --cacert tls-ca.crt --no-cache check --read-data
    restic --cacert tls-ca.crt --no-cache restore latest --target back
    diff -r tree back/tree
}

test_under_closesync_the_nodes_have_it_before_the_reply() {
    local options=(-o 'closesync,dirsync,fsync=cluster,commit_interval=1h,io_timeout=2s')
    start "${options[@]}"
    random_file small 1000
    random_file large 20M
    put small
    lose_the_state_directory "${options[@]}"
    has small
    aws s3 cp large s3://bucket/dir/parts
    lose_the_state_directory "${options[@]}"
    has dir/parts large
    gateway_request /bucket/small -X DELETE
    lose_the_state_directory "${options[@]}"
    lacks small
    stop nodes
    expect 22 'error: 500' put small
}

test_without_closesync_the_reply_comes_first() {
    start -o commit_interval=1h
    random_file small 1000
    liquidctl sync mnt
    put small
    lose_the_state_directory
    lacks small
}

test_several_gateways_on_a_mount_and_on_a_follower() {
    local name uploads=() upload
    start
    serve_gateway mnt second
    liquidctl sync mnt
    liquidctl follow copy "$(url)/0"
    mount_at copy follower
    serve_gateway follower reader
    for name in s3 second; do
        use_gateway "$name"
        mkdir "$name.files"
        for upload in {1..10}; do random_file "$name.files/$upload" 1M; done
        aws s3 sync "$name.files" "s3://bucket/$name" &
        uploads+=($!)
    done
    for upload in "${uploads[@]}"; do wait "$upload"; done
    liquidctl sync mnt
    for name in s3 second reader; do
        use_gateway "$name"
        AWAIT_LIMIT_S=30 await boto list 20
        has s3/7 s3.files/7
        has second/7 second.files/7
    done
    expect 22 'error: 500' put refused s3.files/1
}

# If one of these fails, rclone has improved, and the manual can say so.
test_what_the_gateway_lacks() {
    start
    random_file old 1000
    random_file large 20M
    put key old
    expect 28 '' gateway_request /bucket/key -T large --limit-rate 100k --max-time 1
    await lacks key
    gateway_request /bucket/key -T old -H 'x-amz-meta-colour: blue'
    expect 0 'Colour: blue' gateway_request /bucket/key -I
    stop s3
    serve_gateway mnt
    [[ $(gateway_request /bucket/key -I) != *blue* ]]
    expect 22 'error: 500' put key/below old
    expect 22 'error: 500' put "$(printf 'x%.0s' {1..256})" old
    has key old
    put key large
    gateway_request /bucket/key -T old -H 'If-None-Match: *'
    has key old
    aws s3api put-object-acl --bucket bucket --key key --acl private
    has key /dev/null
    aws s3api delete-object-tagging --bucket bucket --key key
    lacks key
    put large
    expect error '' aws s3 cp s3://bucket/large s3://bucket/copy
    aws s3api copy-object --bucket bucket --copy-source bucket/large --key copy
    has copy large
}

test_a_multipart_upload_of_3_gib() {
    (($(awk '/^MemAvailable/ { print $2 }' /proc/meminfo) > 12 << 20)) || skip "needs 12 GiB of memory"
    start
    random_file huge 3G
    aws s3 cp --cli-read-timeout 0 --no-progress huge s3://bucket/huge
    grep VmHWM "/proc/$(pid_of s3)/status" >>"${FIGURES:-/dev/null}"
    stop s3
    remount
    serve_gateway mnt
    aws s3 cp s3://bucket/huge - | cmp - huge
    gateway_request /bucket/huge -r $((5 << 29))- | cmp - huge -i 0:$((5 << 29))
}

test_a_listing_of_100000_keys() {
    local began
    start
    mkdir mnt/s3/bucket/{0..9}
    printf '%s\n' mnt/s3/bucket/{0..9}/{0000..9999} | xargs touch
    stop s3
    serve_gateway mnt
    began=$SECONDS
    boto list 100000
    echo "listing: $((SECONDS - began)) s" >>"${FIGURES:-/dev/null}"
}

run_tests "$@"
