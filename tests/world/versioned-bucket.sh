#!/usr/bin/env bash
# The recipe of liquidfs-intruders(7) for S3, against Ceph's gateway. The rules are the manual's own.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"

from_manual() { sed -n "/^    {\"$1\"/,/^\$/p" "$ROOT/man/liquidfs-intruders.7.md"; } # FIRST-KEY
as() { AWS_ACCESS_KEY_ID=$1 AWS_SECRET_ACCESS_KEY=$1-secret "${@:2}"; }               # USER COMMAND...
s3api() { aws --endpoint-url "$(url s3)" --region us-east-1 s3api "$@"; }
nodes_in() { echo "s3://$1/{0..2} endpoint=$(url s3)"; } # BUCKET
is_after() { ((EPOCHSECONDS > $1)); }

protect_bucket() {
    add_s3_user writer writer-secret
    add_s3_user follower follower-secret
    from_manual Rules >lifecycle.json
    from_manual Version | sed "s|user/owner|user/$AWS_ACCESS_KEY_ID|" >policy.json
    s3api put-bucket-versioning --bucket liquid --versioning-configuration Status=Enabled
    s3api put-bucket-lifecycle-configuration --bucket liquid \
        --lifecycle-configuration file://lifecycle.json
    s3api put-bucket-policy --bucket liquid --policy file://policy.json
}

rights_are_limited() {
    local version
    version=$(s3api list-object-versions --bucket liquid --prefix 0/label --output text \
        --query 'Versions[0].VersionId')
    expect error 403 as writer s3_request "/liquid/0/label?versionId=$version" -X DELETE
    expect error 403 as writer s3_request '/liquid?lifecycle=' -X DELETE
    expect error 403 as writer s3_request '/liquid?policy=' -X DELETE
    expect error 403 as writer s3_request '/liquid?versioning=' -X PUT -H 'Content-Type: text/xml' \
        -d '<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>'
    expect error 403 as follower s3_request /liquid/0/label -X DELETE
    as follower liquidctl follow reader "$(nodes_in liquid)"
}

test_a_versioned_bucket_outlasts_the_writers_keys() {
    local before
    need_program aws
    need_program rclone
    serve_s3
    protect_bucket
    as writer mkfs.liquidfs vol "$(nodes_in liquid)" >mkfs.log
    as writer mount_volume
    fill_volume
    liquidctl sync mnt
    rights_are_limited
    before=$((EPOCHSECONDS + 1))
    await is_after "$before"

    random_file mnt/tree/large 1000 ransom
    liquidctl gc mnt
    unmount
    rm -r vol
    as writer mkfs.liquidfs --force other "$(nodes_in liquid)" >mkfs.log

    printf '[store]\ntype = s3\nprovider = Ceph\nenv_auth = true\nendpoint = %s\n' "$(url s3)" \
        >rclone.conf
    s3api delete-bucket-lifecycle --bucket liquid
    rclone --config rclone.conf copy \
        "store,version_at=\"$(date -ud "@$before" +%FT%TZ)\":liquid" store:restored
    expect 1 'now the writer' liquidfsck --recover vol "$(nodes_in restored)"
    mount_volume
    check_volume
}

run_tests "$@"
