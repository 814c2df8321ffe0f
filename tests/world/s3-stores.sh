#!/usr/bin/env bash
# The S3 stores that people run themselves, as nodes.
# shellcheck source=../support/world.sh
. "$(dirname "$0")/../support/world.sh"

conda_install minio-server minio
loopback_only "$@"

use_keys() { # KEY-ID SECRET
    forget_aws
    export AWS_ACCESS_KEY_ID=$1 AWS_SECRET_ACCESS_KEY=$2
}

serve_minio() {
    local port
    need_program minio
    use_keys tester not-so-secret
    port=$(port_for s3)
    MINIO_ROOT_USER=$AWS_ACCESS_KEY_ID MINIO_ROOT_PASSWORD=$AWS_SECRET_ACCESS_KEY MINIO_UPDATE=off \
        MINIO_BROWSER=off HOME=$WORK spawn s3 minio server --address "127.0.0.1:$port" "$WORK/store"
    echo "http://127.0.0.1:$port" >s3.url
    await s3_request /liquid -X PUT
}

test_minio() {
    serve_minio
    mkfs.liquidfs vol "s3://liquid/{0..5} endpoint=$(url s3)" >mkfs.log
    mount_volume
    fill_volume
    check_volume
}

run_tests "$@"
