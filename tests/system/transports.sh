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

test_nginx_that_also_serves_web_sites() {
    NGINX_HTTP='open_file_cache max=1000 inactive=1h; open_file_cache_errors on; max_ranges 0;
        error_page 404 =200 /0/; create_full_put_path on;' serve_nginx nodes
    node-check "$(url)/0"
}

test_apache() {
    serve_apache nodes
    node-check "$(url)/0"
    node-check "$(url)/0" mkdir ''
    expect 0 'durable=0' node-check "$(url)/0" put file
    expect 1 ENOENT node-check "$(url)/0" list file
    chmod 0 nodes/0
    expect 1 'EACCES|EHOSTUNREACH' node-check "$(url)/0" list ''
    chmod 755 nodes/0
}

test_only_a_writer_deletes_abandoned_drafts() {
    local node
    serve_apache nodes
    mkfs.liquidfs --set settle_time=0 vol "$(url)/{0..2}" >mkfs.log
    node=$(echo nodes/0/*/data)
    touch -d '25 hours ago' "$node/.draft-old" "$node/.other"
    touch -d '23 hours ago' "$node/.draft-new"
    node-check "$(url)" list "${node#nodes/}"
    [[ -e $node/.draft-old ]]
    mount_volume
    fill_volume
    liquidctl sync mnt
    liquidctl gc mnt
    assert_eq "$(cd "$node" && echo .[a-z]*)" '.draft-new .other'
}

test_a_password_in_place_of_a_token() {
    echo 'Basic me:two words' >password
    serve nodes --token-file password
    curl -fsS --noproxy '*' -u 'me:two words' "$(url)/"
    node-check "$(url) token_file=password" list ''
    echo 'Basic no password' >wrong
    expect 1 'Basic NAME:PASSWORD' node-check "$(url) token_file=wrong" list ''
}

test_a_tag_says_whether_a_node_syncs() {
    serve_nginx nodes
    expect 0 'durable=1' node-check "$(url) syncs=yes" put file
    expect 0 'durable=0' node-check "$WORK syncs=no" put file
    expect 1 'yes or no' node-check "$WORK syncs=maybe" put file

    mkfs.liquidfs vol "$(url)/{0..2}" >mkfs.log
    expect 1 '' grep -rl syncs-tag nodes
    expect 0 'Nothing needs to be rebuilt' liquidctl node replace vol "$(url)/1" "$(url)/1 syncs=yes"
    liquidctl sync vol
    grep -l syncs-tag nodes/0/*/head-*
    rm -r vol
    expect 1 '' liquidfsck --recover vol "$(url)/{0..2}"
    assert_eq "$(liquidctl node list --json vol | jq -c '[.nodes[].syncs]')" '[false,true,false]'
}

test_a_filesystem_that_cannot_sync_a_directory() {
    make_preload share <<-'END'
		#include <errno.h>
		#include <sys/stat.h>
		#include <sys/syscall.h>
		#include <unistd.h>
		int fsync(int fd)
		{
		    struct stat status;

		    if (fstat(fd, &status) == 0 && S_ISDIR(status.st_mode))
		        return errno = EINVAL, -1;
		    return syscall(SYS_fsync, fd);
		}
	END
    LD_PRELOAD=$WORK/share.so node-check "$WORK/disk"
}

# Names are looked up in ./hosts, where a file's name is the host and its content the
# address. Without a file the lookup hangs; an empty one is a name server that does not answer.
fake_name_server() {
    mkdir hosts
    make_preload names <<-END
		#include <dlfcn.h>
		#include <netdb.h>
		#include <stdio.h>
		#include <unistd.h>
		int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints,
		                struct addrinfo **out)
		{
		    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
		    struct addrinfo numeric = { .ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_STREAM };
		    char path[4096], address[64] = "";
		    FILE *file;

		    snprintf(path, sizeof(path), "$WORK/hosts/%s", name);
		    while (!(file = fopen(path, "r")))
		        usleep(20000);
		    fscanf(file, "%63s", address);
		    fclose(file);
		    return address[0] ? real(address, port, &numeric, out) : EAI_AGAIN;
		}
	END
    export LD_PRELOAD=$WORK/names.so
}

test_a_name_that_hangs_stalls_nothing() {
    local port
    serve
    port=$(port_for nodes)
    fake_name_server
    echo 127.0.0.1 | tee hosts/{a,b}.test
    mkfs.liquidfs vol "http://a.test:$port/{0..4}" "http://b.test:$port/5" >mkfs.log
    mount_volume
    fill_volume
    unmount

    rm hosts/b.test
    timeout 60 liquidctl status vol >status.log || (($? == 1))
    mount_volume -o probe_interval=50ms,io_timeout=2s
    timeout 60 diff -r tree mnt/tree
    await status_is '.nodes.up == 5'
    : >hosts/b.test
    expect 1 'EHOSTUNREACH.*cannot resolve' node-check "http://b.test:$port" list ''
    echo 127.0.0.1 >hosts/b.test
    await status_is '.nodes.up == 6'
}

test_nginx_with_http2_and_a_token() {
    make_token
    make_certificate tls
    serve_nginx nodes tls token
    node-check "$(url)/0 token_file=token ca_file=tls-ca.crt"
    assert_eq "$(grep -vc HTTP/2 nodes.access)" 0 "requests without HTTP/2"
    expect 1 EACCES node-check "$(url) ca_file=tls-ca.crt" list ''
}

test_liquidnode_refuses_an_upload_that_can_never_fit() {
    local bytes line
    serve
    for bytes in $((1 << 62)) 18446744073709551614; do
        exec 3<>"/dev/tcp/127.0.0.1/$(port_for nodes)"
        printf 'PUT /f HTTP/1.1\r\nHost: x\r\nContent-Length: %s\r\n\r\n' "$bytes" >&3
        read -r -t 60 line <&3
        [[ $line == 'HTTP/1.1 507 '* ]] || fail "$bytes bytes: $line"
    done
    assert_eq "$(ls -A nodes)" ''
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

test_a_proxy_that_fails_now_and_then_is_asked_again() {
    serve_faulty nodes
    node-check "$(url)" put a
    fault nodes flaky
    expect 0 'OK bytes=100000' node-check "$(url)" put a
    expect 0 'OK bytes=1000 ' node-check "$(url)" range a
    fault nodes 502
    expect 1 'EHOSTUNREACH.*proxy.*502' node-check "$(url)" get a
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
    expect 0 'OK bytes=100000 durable=0' node-check "$node" put a
    expect 0 'OK bytes=1000 ' node-check "$node" range a
    fault nodes dropping
    expect 0 'OK bytes=1000 ' node-check "$node" range a
    fault nodes 500
    expect 1 "EIO.*500.*at $(url)/bucket" node-check "$node" get a
}

run_tests "$@"
