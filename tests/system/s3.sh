#!/usr/bin/env bash
# S3 nodes, against Ceph's gateway, which checks signatures. It is slow to start, so all is one test.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"

bucket() { echo "s3://$1 endpoint=$(url s3) ${*:2}"; } # BUCKET/PREFIX [TAG]...

keys_come_from_variables_or_profiles() {
    add_s3_user second second-secret
    AWS_ACCESS_KEY_ID=second AWS_SECRET_ACCESS_KEY=second-secret s3_request /private -X PUT
    printf '[two]\r\naws_access_key_id = second\r\naws_secret_access_key=second-secret\r\n' \
        >aws-credentials
    printf '[profile two]\nendpoint_url = %s\n' "$(url s3)" >aws-config
    expect 1 'EACCES.*AccessDenied' node-check "$(bucket private)" list ''
    node-check "$(bucket private profile=two)" put file
    AWS_ACCESS_KEY_ID='' AWS_PROFILE=two node-check "$(bucket private)" get file
    AWS_SECRET_ACCESS_KEY=wrong expect 1 'EACCES.*SignatureDoesNotMatch.*keys' \
        node-check "$(bucket liquid/0)" mkdir ''
    expect 1 'ENOENT.*create the bucket' node-check "$(bucket absent/0)" mkdir ''
}

the_endpoint_may_be_in_a_section_of_services() {
    serve elsewhere
    cat >>aws-config <<-END
		[default]
		endpoint_url = $(url elsewhere)
		services = mine
		[services mine]
		sqs =
		  endpoint_url = $(url elsewhere)/sqs
		s3 =
		  endpoint_url = $(url s3)
	END
    expect 0 'durable=1' node-check s3://liquid list ''
    expect 1 "leave the bucket's name out of the endpoint.*at $(url s3)/liquid/liquid" \
        mkfs.liquidfs vol "s3://liquid/{0..2} endpoint=$(url s3)/liquid"
    sed -i 's/services mine/services other/' aws-config
    expect 1 'no section \[services mine\]' node-check s3://liquid list ''
    sed -i '/^services/d' aws-config
}

a_copied_directory_needs_no_marker() {
    s3_request /liquid/copied/d/file -X PUT -d ''
    node-check "$(bucket liquid/copied)" put d/other
    expect 1 EEXIST node-check "$(bucket liquid/copied)" mkdir d
}

a_versioned_bucket_draws_a_warning() {
    s3_request /versioned -X PUT
    expect 0 '^OK' node-check "$(bucket versioned)" put file
    s3_request '/versioned?versioning=' -X PUT -H 'Content-Type: text/xml' \
        -d '<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>'
    expect 0 'keeps old versions' node-check "$(bucket versioned)" put file
}

a_volume_is_recovered_from_one_prefix() {
    mkfs.liquidfs vol "$(bucket 'liquid/only/{0..2}')" >mkfs.log
    mount_volume
    fill_volume
    unmount
    rm -r vol
    expect 1 '' liquidfsck --recover vol "$(bucket liquid/only/1)"
    mount_volume
    diff -r tree mnt/tree
    unmount
}

a_volume_mixes_every_kind() {
    make_token
    make_certificate tls
    serve plain
    serve secure --token-file token --tls-cert tls.crt --tls-key tls.key
    serve_nginx web
    serve_nginx h2 tls
    cat >list <<-END
		$(bucket 'liquid/mixed/{0..2}')
		$(bucket private/mixed profile=two)
		$(url plain)/{0..1}
		$(url secure)/0 token_file=token ca_file=tls-ca.crt
		$(url web)/{0..1}
		$(url h2)/0 ca_file=tls-ca.crt
		./disk{0..1}
	END
    mkfs.liquidfs --set settle_time=0 --nodes list vol >mkfs.log
    mount_volume -o log_level=debug
    fill_volume
    check_volume -o log_level=debug
    status_is '.nodes.up == 12 and .objects.min_fragments == 12'
    stop plain
    stop web
    remount
    diff -r tree mnt/tree
    unmount
    expect 1 '^$' grep -rlFD skip -e "$AWS_SECRET_ACCESS_KEY" -e second-secret ./*.log vol disk0
}

# Each tenant has its own buckets, as another provider would.
namesakes_in_another_store_are_other_nodes() {
    local i
    timeout 120 radosgw-admin user create --tenant far --uid far --display-name far \
        --access-key far --secret far-secret >/dev/null
    AWS_ACCESS_KEY_ID=far AWS_SECRET_ACCESS_KEY=far-secret s3_request /liquid -X PUT
    printf '[far]\naws_access_key_id=far\naws_secret_access_key=far-secret\n' >>aws-credentials
    for i in 0 1 2; do
        liquidctl node replace vol "s3://liquid/only/$i" "$(bucket "liquid/only/$i" profile=far)"
    done
    liquidctl repair vol
    status_is '.objects.lost == 0 and .objects.min_fragments == 3'
    liquidctl node add --spare vol "$(bucket liquid/spare)" "$(bucket liquid/spare profile=far)"
    assert_eq "$(liquidctl metrics vol | sed 's/ [^ ]*$//' | grep -v '^#' | sort | uniq -d)" '' "series"
    expect 1 'could mean 2 nodes' liquidctl node remove vol s3://liquid/spare
    liquidctl node remove vol "$(bucket liquid/spare profile=far)"
    assert_eq "$(liquidctl node list --json vol | jq '.nodes[] | select(.role == "spare").number')" 7
    rm -r vol
}

test_radosgw() {
    serve_s3
    node-check "$(bucket liquid/a+b/prefix)"
    keys_come_from_variables_or_profiles
    the_endpoint_may_be_in_a_section_of_services
    a_copied_directory_needs_no_marker
    a_versioned_bucket_draws_a_warning
    a_volume_is_recovered_from_one_prefix
    namesakes_in_another_store_are_other_nodes
    a_volume_mixes_every_kind
}

run_tests "$@"
