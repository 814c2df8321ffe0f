# shellcheck shell=bash
# Other servers than liquidnode, all on loopback. Like `serve`, each serves ./NAME, is a spawned
# process called NAME, keeps the port that NAME had before, and is found by `url NAME`.
# shellcheck source=volume.sh
. "$(dirname "${BASH_SOURCE[0]}")/volume.sh"

need_program() { command -v "$1" >/dev/null || skip "$1 is not installed"; }

# For servers that cannot pick one themselves. Below the ports that the kernel hands out.
free_port() {
    local port
    while port=$((10000 + SRANDOM % 20000)) && grep -qs ":$(printf %04X "$port") " /proc/net/tcp{,6}; do
        continue
    done
    echo "$port"
}

port_for() { # NAME
    if [[ -e $WORK/$1.url ]]; then sed 's/.*://' "$WORK/$1.url"; else free_port; fi
}

listens() { grep -q "0100007F:$(printf %04X "$1") 00000000:0000 0A" /proc/net/tcp; } # PORT

# serve_faulty [NAME]: tests/tools/faulty-node.c lists the faults. It behaves until `fault`.
serve_faulty() {
    local name=${1:-nodes} port
    port=$(port_for "$name")
    mkdir -p "$WORK/$name"
    spawn "$name" faulty-node --listen "127.0.0.1:$port" "$WORK/$name"
    await listens "$port"
    echo "http://127.0.0.1:$port" >"$WORK/$name.url"
}

fault() { echo "${*:2}" >"$1/.fault.new" && mv "$1/.fault.new" "$1/.fault"; } # DIRECTORY FAULT [METHOD [PATH]]
heal() { rm "$1/.fault"; }                                                    # DIRECTORY

make_token() { openssl rand -hex 16 >"$WORK/token"; }

# make_certificate [NAME]: a private CA in NAME-ca.crt, and NAME.crt and NAME.key for 127.0.0.1.
make_certificate() {
    local name=$WORK/${1:-tls} key=(-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2)
    openssl req -x509 "${key[@]}" -subj "/CN=${1:-tls} authority" \
        -keyout "$name-ca.key" -out "$name-ca.crt"
    openssl req -x509 "${key[@]}" -subj /CN=node -CA "$name-ca.crt" -CAkey "$name-ca.key" \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE \
        -keyout "$name.key" -out "$name.crt"
} 2>/dev/null

# serve_nginx [NAME [tls] [token]]: with the shipped configuration. `tls` needs make_certificate
# and turns on HTTP/2; `token` requires the one in ./token. Requests are logged in NAME.access.
# $NGINX_HTTP goes into the http block.
serve_nginx() {
    local name=${1:-nodes} port scheme=http edits=()
    need_program nginx
    port=$(port_for "$name")
    mkdir -p "$WORK/$name" "$WORK/$name.run"
    if [[ " ${*:2} " == *" tls "* ]]; then
        scheme=https
        edits+=(-e "s|#ssl_|ssl_|; s|/etc/liquidfs/node|$WORK/tls|; s|backlog=[0-9]*|& ssl http2|")
    fi
    [[ " ${*:2} " != *" token "* ]] || edits+=(-e "s|#\(if .*\)TOKEN|\1$(<"$WORK/token")|")
    cat >"$WORK/$name.conf" <<-END
		daemon off; master_process off; pid $WORK/$name.run/pid; error_log stderr;
		events { worker_connections 4096; }
		http { ${NGINX_HTTP:-}
		$(printf '%s_temp_path '"$WORK/$name.run;\n" proxy fastcgi uwsgi scgi)
		$(sed -e "s|/srv/liquidfs|$WORK/$name|; s|:7402|:$port|" "${edits[@]}" \
        -e "s|access_log off|access_log $WORK/$name.access|" "$ROOT/dist/nginx.conf")
		}
	END
    spawn "$name" nginx -e stderr -p "$WORK/$name.run" -c "$WORK/$name.conf"
    await listens "$port"
    echo "$scheme://127.0.0.1:$port" >"$WORK/$name.url"
}

# serve_apache [NAME]: mod_dav with the shipped configuration, in one process.
serve_apache() {
    local name=${1:-nodes} port module
    need_program apache2
    port=$(port_for "$name")
    mkdir -p "$WORK/$name" "$WORK/$name.run"
    ((EUID != 0)) || chown -R www-data "$WORK/$name" "$WORK/$name.run"
    for module in mpm_event authz_core dav dav_fs; do
        echo "LoadModule ${module}_module /usr/lib/apache2/modules/mod_$module.so"
    done >"$WORK/$name.conf"
    cat >>"$WORK/$name.conf" <<-END
		ServerRoot $WORK/$name.run
		ServerName localhost
		PidFile pid
		ErrorLog $WORK/$name.log
		DavLockDB locks
		User www-data
		Group www-data
		ThreadsPerChild 64
		MaxRequestWorkers 64
		$(sed "s|/srv/liquidfs|$WORK/$name|; s|:7402|:$port|" "$ROOT/dist/apache.conf")
	END
    spawn "$name" apache2 -X -f "$WORK/$name.conf"
    await listens "$port"
    echo "http://127.0.0.1:$port" >"$WORK/$name.url"
}

# make_preload NAME: compiles the C on standard input to NAME.so, for LD_PRELOAD.
make_preload() { cc -D_GNU_SOURCE -shared -fPIC -o "$WORK/$1.so" -x c -; }

# Keeps the credentials and the endpoint of whoever runs the tests out of them.
forget_aws() {
    unset "${!AWS_@}"
    export AWS_SHARED_CREDENTIALS_FILE=$WORK/aws-credentials AWS_CONFIG_FILE=$WORK/aws-config
}

configure_ceph() { # DIRECTORY MONITOR-PORT GATEWAY-PORT
    local fsid
    fsid=$(</proc/sys/kernel/random/uuid)
    monmaptool --create --fsid "$fsid" --addv a "[v2:127.0.0.1:$2]" "$1/monmap" >/dev/null
    cat >"$1/ceph.conf" <<-END
		[global]
		fsid = $fsid
		mon_host = v2:127.0.0.1:$2
		public_addr = 127.0.0.1
		cluster_addr = 127.0.0.1
		ms_bind_msgr1 = false
		ms_mon_client_mode = crc secure
		auth_cluster_required = none
		auth_service_required = none
		auth_client_required = none
		keyring = /dev/null
		run_dir = $1
		crash_dir = $1
		admin_socket =
		log_file = $1/\$name.out
		mon_cluster_log_file = $1/cluster.out
		mon_data = $1/mon
		mon_data_avail_crit = 0
		paxos_propose_interval = 0.02
		paxos_min_wait = 0.01
		osd_data = $1/osd
		osd_objectstore = memstore
		osd_crush_chooseleaf_type = 0
		osd_pool_default_size = 1
		osd_pool_default_pg_num = 1
		osd_pool_default_pgp_num = 1
		osd_pool_default_pg_autoscale_mode = off
		rgw_data = $1
		rgw_frontends = beast endpoint=127.0.0.1:$3
		rgw_thread_pool_size = 8
		rgw_num_control_oids = 1
		rgw_override_bucket_index_max_shards = 1
		rgw_enable_gc_threads = false
		rgw_enable_lc_threads = false
		rgw_run_sync_thread = false
		rgw_gc_max_objs = 1
		rgw_lc_max_objs = 1
		rgw_max_listing_results = 50
	END
}

# serve_s3: Ceph's gateway, in memory, as "s3", with the bucket "liquid" and its keys exported.
# It lists 50 keys to a page.
serve_s3() {
    local dir=$WORK/ceph port
    need_program radosgw
    need_program ceph-osd
    need_program ceph-mon
    forget_aws
    port=$(free_port)
    mkdir -p "$dir"/{mon,osd}
    configure_ceph "$dir" "$(free_port)" "$port"
    export CEPH_CONF=$dir/ceph.conf
    ceph-mon --mkfs -i a --monmap "$dir/monmap"
    spawn ceph-mon ceph-mon -f -i a
    timeout 120 ceph osd create >/dev/null
    ceph-osd --mkfs -i 0
    spawn ceph-osd ceph-osd -f -i 0
    export AWS_ACCESS_KEY_ID=tester AWS_SECRET_ACCESS_KEY=not/so+secret0123456789
    add_s3_user "$AWS_ACCESS_KEY_ID" "$AWS_SECRET_ACCESS_KEY"
    spawn s3 radosgw -f
    echo "http://127.0.0.1:$port" >"$WORK/s3.url"
    await s3_request /liquid -X PUT
}

add_s3_user() { # KEY-ID SECRET
    timeout 120 radosgw-admin user create --uid "$1" --display-name "$1" --access-key "$1" \
        --secret "$2" >/dev/null
}

s3_request() { # PATH [CURL-OPTION]...
    curl -fsS --noproxy '*' --max-time 30 --aws-sigv4 aws:amz:us-east-1:s3 \
        -u "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' \
        "${@:2}" "$(url s3)$1"
}

# fill_volume: files of several sizes, in ./tree and on the mount.
fill_volume() {
    mkdir -p tree
    random_file tree/large 3000000
    random_file tree/small 5000
    : >tree/empty
    cp -r tree mnt/
}

# check_volume [MOUNT-OPTION]...: the nodes alone give those files back, and every fragment is sound.
check_volume() {
    remount "$@"
    diff -r tree mnt/tree
    liquidfsck --deep mnt
}
