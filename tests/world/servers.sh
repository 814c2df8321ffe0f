#!/usr/bin/env bash
# Other people's servers as nodes: each keeps the contract of a node, and carries a volume.
# time limit: 20m
# shellcheck source=../support/world.sh
. "$(dirname "$0")/../support/world.sh"

conda_install minio-server minio
conda_install seaweedfs weed
conda_install garage
conda_install rclone
loopback_only "$@"

use_keys() { # KEY-ID SECRET
    forget_aws
    export AWS_ACCESS_KEY_ID=$1 AWS_SECRET_ACCESS_KEY=$2 HOME=$WORK
    echo "http://127.0.0.1:$(free_port)" >s3.url
}

serve_minio() {
    need_program minio
    use_keys tester not-so-secret
    MINIO_ROOT_USER=$AWS_ACCESS_KEY_ID MINIO_ROOT_PASSWORD=$AWS_SECRET_ACCESS_KEY MINIO_UPDATE=off \
        MINIO_BROWSER=off spawn s3 minio server --address "127.0.0.1:$(port_for s3)" "$WORK/store"
    await s3_request /liquid -X PUT
}

serve_seaweedfs() {
    need_program weed
    use_keys tester not-so-secret
    mkdir store
    spawn s3 weed server -dir "$WORK/store" -ip 127.0.0.1 -ip.bind 127.0.0.1 -master.telemetry=false \
        -master.port "$(free_port)" -volume.port "$(free_port)" -filer.port "$(free_port)" \
        -master.volumeSizeLimitMB 64 -volume.max 32 -s3 -s3.port "$(port_for s3)" -s3.port.iceberg 0
    await s3_request /liquid -X PUT
    await s3_request /liquid/ready -X PUT -d ready
}

serve_garage() {
    need_program garage
    use_keys "GK$(openssl rand -hex 12)" "$(openssl rand -hex 32)"
    export GARAGE_CONFIG_FILE=$WORK/garage.toml
    cat >garage.toml <<-END
		metadata_dir = "$WORK/meta"
		data_dir = "$WORK/store"
		replication_factor = 1
		rpc_bind_addr = "127.0.0.1:$(free_port)"
		rpc_secret = "$(openssl rand -hex 32)"
		[s3_api]
		s3_region = "us-east-1"
		api_bind_addr = "127.0.0.1:$(port_for s3)"
	END
    spawn s3 garage server
    await garage status
    garage layout assign -z here -c 1G "$(garage node id -q | cut -d@ -f1)"
    garage layout apply --version 1
    garage key import --yes "$AWS_ACCESS_KEY_ID" "$AWS_SECRET_ACCESS_KEY"
    garage bucket create liquid
    garage bucket allow --read --write liquid --key "$AWS_ACCESS_KEY_ID"
}

serve_rclone() {
    local port
    need_program rclone
    port=$(free_port)
    mkdir nodes
    spawn nodes rclone --config /dev/null serve webdav --addr "127.0.0.1:$port" "$@" "$WORK/nodes"
    await listens "$port"
    echo "http://127.0.0.1:$port" >nodes.url
}

# carries_a_volume SYNCS BASE [TAG]...: writes, deletes, replaces a node, repairs and recovers.
carries_a_volume() {
    local syncs=$1 base=$2 tags=${*:3}
    node-check "$base/contract $tags"
    mkfs.liquidfs --set settle_time=1h vol "$base/{0..5} $tags" >mkfs.log
    mount_volume
    fill_volume
    liquidctl sync mnt
    assert_eq "$(liquidctl node list --json vol | jq -c '[.nodes[].syncs] | unique')" "[$syncs]"
    if [[ $syncs == false ]]; then
        ! nothing_is_staged || fail "the staged copy went before the nodes had settled"
        liquidctl set mnt settle_time=100ms
    fi
    await nothing_is_staged

    random_file mnt/garbage 2000000
    liquidctl sync mnt
    rm mnt/garbage
    liquidctl gc mnt
    liquidctl node replace mnt "$base/5" "$base/6 $tags"
    liquidctl repair mnt
    check_volume
    unmount
    rm -r vol
    expect 1 '' liquidfsck --recover ${TOKEN_FILE:+-o "token_file=$TOKEN_FILE"} vol "$base/1 $tags"
    mount_volume
    diff -r tree mnt/tree
    await status_is '.nodes.up == 6 and .objects.min_fragments == 6'
}

store_carries_a_volume() { # SYNCS
    local node
    node="s3://liquid/a+b endpoint=$(url s3)"
    expect 1 'leave the bucket.s name out of the endpoint' \
        mkfs.liquidfs vol "s3://liquid/{0..2} endpoint=$(url s3)/liquid"
    node-check "$node" mkdir ''
    AWS_SECRET_ACCESS_KEY=wrong expect 1 "EACCES.*at $(url s3)/liquid" node-check "$node" list ''
    carries_a_volume "$1" s3://liquid "endpoint=$(url s3)"
    expect 1 '' grep 'old versions' mnt.log
}

test_minio() {
    serve_minio
    store_carries_a_volume true
}

test_radosgw() {
    serve_s3
    store_carries_a_volume true
}

test_seaweedfs() {
    serve_seaweedfs
    NO_BACKSLASH=1 store_carries_a_volume false
}

test_garage() {
    serve_garage
    store_carries_a_volume false
}

test_nginx() {
    serve_nginx
    carries_a_volume false "$(url)"
}

test_apache() {
    serve_apache
    carries_a_volume false "$(url)"
}

test_rclone() {
    serve_rclone --user me --pass 'two words'
    expect 1 'EACCES.*password' node-check "$(url)" list ''
    echo 'Basic me:two words' >password
    TOKEN_FILE=$WORK/password carries_a_volume false "$(url)" token_file=password
}

run_tests "$@"
