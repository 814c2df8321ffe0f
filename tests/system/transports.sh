#!/usr/bin/env bash
# Every kind of node keeps one contract, and a node that misbehaves gets the right verdict.
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"

test_directory() {
    node-check "$WORK/disk"
    expect 1 ENOENT node-check "$WORK/unmounted/disk" mkdir ''
    node-check "$WORK/disk" mkdir ''
    expect 0 'durable=1 space=1' node-check "$WORK/disk" list ''
}

test_liquidnode() {
    serve
    node-check "$(url)/0"
    assert_eq "$(ls -A nodes)" ''
    expect 0 'durable=1' node-check "$(url)" put file
    expect 0 'durable=1 space=1' node-check "$(url)" list ''
}

test_liquidnode_with_tls_and_a_token() {
    make_token
    make_certificate tls
    make_certificate other
    openssl rand -hex 16 >wrong
    serve nodes --token-file token --tls-cert tls.crt --tls-key tls.key
    node-check "$(url)/0 token_file=token ca_file=tls-ca.crt"
    expect 1 'EACCES.*token_file' node-check "$(url) ca_file=tls-ca.crt" list ''
    expect 1 'EACCES' node-check "$(url) ca_file=tls-ca.crt token_file=wrong" put file
    expect 1 'EHOSTUNREACH.*certificate' node-check "$(url) token_file=token" list ''
    expect 1 'EHOSTUNREACH.*certificate' node-check "$(url) ca_file=other-ca.crt" list ''
    expect 1 'EHOSTUNREACH.*certificate' \
        node-check "$(url | sed s/127.0.0.1/localhost/) ca_file=tls-ca.crt" list ''
    expect 1 'cannot read.*absent' node-check "$(url) ca_file=absent" list ''
    assert_eq "$(ls -A nodes)" ''
}

test_nginx() {
    serve_nginx nodes
    node-check "$(url)/0"
    expect 0 'durable=0' node-check "$(url)" put file
}

test_nginx_with_http2_and_a_token() {
    make_token
    make_certificate tls
    serve_nginx nodes tls token
    node-check "$(url)/0 token_file=token ca_file=tls-ca.crt"
    assert_eq "$(grep -vc HTTP/2 nodes.access)" 0 "requests without HTTP/2"
    expect 1 EACCES node-check "$(url) ca_file=tls-ca.crt" list ''
}

test_a_proxy_in_the_environment_is_not_used() {
    serve
    http_proxy=http://127.0.0.1:$(free_port) node-check "$(url)" list ''
}

test_nonsense_is_named() {
    serve_faulty nodes
    node-check "$(url)" put a
    node-check "$(url)" put b
    local fault method verdict
    while read -r fault method verdict; do
        fault nodes "$fault"
        expect 1 "$verdict" node-check "$(url)" "$method" "$([[ $method == list ]] || echo a)"
    done <<-END
		page get EPROTO bytes=0 .*web page
		page range EPROTO bytes=0
		page head EPROTO
		page put EPROTO
		page delete EPROTO
		page list EPROTO
		ignore-range range EPROTO bytes=0 .*Range
		wrong-range range EPROTO bytes=0
		cut list EPROTO.*cut short
		reset list EPROTO.*cut short
		reset get EHOSTUNREACH
		500 get EIO
		507 put ENOSPC
		403 put EACCES
		301 get EPROTO.*redirects
	END
    stop nodes
    expect 1 'EHOSTUNREACH.*refused' node-check "$(url)" get a
}

test_a_kept_connection_that_closes_is_no_failure() {
    serve_faulty nodes
    fault nodes stale
    node-check "$(url)/0"
}

test_s3_backs_off_and_gives_up() {
    forget_aws
    serve_faulty nodes
    local node
    node="s3://bucket/0 endpoint=$(url)"
    expect 1 'no S3 keys.*credentials' node-check "$node" get a
    export AWS_ACCESS_KEY_ID=id AWS_SECRET_ACCESS_KEY=secret
    mkdir -p nodes/bucket/0
    fault nodes flaky
    expect 0 'OK bytes=100000' node-check "$node" put a
    expect 0 'OK bytes=1000 ' node-check "$node" range a
    fault nodes 500
    expect 1 'EIO.*500' node-check "$node" get a
}

run_tests "$@"
