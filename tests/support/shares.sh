# shellcheck shell=bash
# Samba, NFS-Ganesha and the S3 gateway, each with the shipped configuration, over a directory that
# stands for /mnt/archive. They take their usual ports, so a suite begins with `loopback_only "$@"`.
# shellcheck source=system.sh
. "$(dirname "${BASH_SOURCE[0]}")/system.sh"
# shellcheck source=world.sh
. "$(dirname "${BASH_SOURCE[0]}")/world.sh"

need_isolation() { [[ -n ${LOOPBACK_ONLY:-} && -n ${IN_NAMESPACE:-} ]] || skip "needs root, for namespaces"; }
port_is_open() { [[ -n $(ss -Hltn "sport = $1") ]]; } # PORT

# ---- Samba. Its users are root and daemon. ----

# serve_samba DIRECTORY [GLOBAL-OPTION]...: $SAMBA_EDIT is a sed script for the shares.
serve_samba() {
    local run=$WORK/samba user
    need_isolation
    need_program smbd
    need_program smbclient
    mkdir -p "$run" "$WORK/$1"/{files,timemachine}
    {
        printf '%s\n' '[global]' 'server role = standalone server' 'interfaces = 127.0.0.1' \
            'bind interfaces only = yes' 'smb ports = 445' 'load printers = no' 'disable spoolss = yes' \
            'multicast dns register = no' "log file = $WORK/samba.log" "${@:2}"
        printf "%s = $run\n" {lock,state,cache,pid}' directory' {private,ncalrpc}' dir'
        sed "s|/mnt/archive|$WORK/$1|; ${SAMBA_EDIT:-}" "$ROOT/dist/smb.conf"
    } >"$WORK/smb.conf"
    for user in root daemon; do
        printf 'secret\nsecret\n' | pdbedit -s "$WORK/smb.conf" -a -t -u "$user" >/dev/null
    done
    # It signals its whole process group when it ends, so it makes one of its own.
    spawn samba smbd --foreground -s "$WORK/smb.conf"
    on_clean_up kill -KILL -- "-$(pid_of samba)"
    await port_is_open 445
}

stop_samba() { stop samba TERM && await eval '! port_is_open 445'; }

smb() { # COMMANDS [USER [SHARE]]
    smbclient -s "$WORK/smb.conf" -U "${2:-root}%secret" "//127.0.0.1/${3:-archive}" -c "$1"
}

# ---- NFS-Ganesha. Root is squashed, so the export is open to all. ----

serve_ganesha() { # DIRECTORY
    need_isolation
    need_program ganesha.nfsd
    need_program nfs-cp
    if ! pid_of rpcbind >/dev/null; then
        cover -t tmpfs none /run
        spawn rpcbind rpcbind -f
        await port_is_open 111
    fi
    chmod 777 "$WORK/$1"
    NFS_PATH=$WORK/$1
    cat >"$WORK/ganesha.conf" <<-END
		NFS_CORE_PARAM { Enable_NLM = false; Enable_RQUOTA = false; }
		NFSV4 { Graceless = true; RecoveryRoot = /run/ganesha; }
		NFS_KRB5 { Active_krb5 = false; }
		$(sed "s|/mnt/archive|$NFS_PATH|; s|192.0.2.0/24|127.0.0.1|" "$ROOT/dist/ganesha.conf")
	END
    : >"$WORK/ganesha.log"
    spawn ganesha ganesha.nfsd -F -L STDERR -f "$WORK/ganesha.conf" -p /run/ganesha.pid
    await grep -q 'NFS SERVER INITIALIZED' "$WORK/ganesha.log"
}

nfs_url() { # VERSION PATH
    if (($1 == 3)); then echo "nfs://127.0.0.1$NFS_PATH/$2"; else echo "nfs://127.0.0.1/archive/$2?version=4"; fi
}

# ---- The S3 gateway. Its clients are Debian's, and know no endpoint but the last one served. ----

# serve_gateway DIRECTORY [NAME [OPTION]...]: runs the command of the shipped unit.
serve_gateway() {
    local name=${2:-s3} port command
    need_isolation
    need_program "$CONDA_DIR/rclone/bin/rclone"
    port=$(port_for "$name")
    [[ -e $WORK/tls.crt ]] || make_certificate
    [[ -d $WORK/$1/s3 ]] || mkdir -p "$WORK/$1/s3"
    command=$(sed -n '/^ExecStart=/,/[^\\]$/p' "$ROOT/dist/systemd/liquidfs-s3@.service" |
        sed "s|^ExecStart=|exec |; s|%d/|$WORK/tls.|g")
    echo "https://127.0.0.1:$port" >"$WORK/$name.url"
    use_gateway "$name"
    ADDRESS=127.0.0.1:$port DIRECTORY=$WORK/$1/s3 OPTIONS=${*:3} \
        RCLONE_AUTH_KEY="\"$AWS_ACCESS_KEY_ID,$AWS_SECRET_ACCESS_KEY\"" spawn "$name" sh -c "$command"
    await listens "$port"
}

use_gateway() { # NAME
    forget_aws
    unset {http,https,all}_proxy {HTTP,HTTPS,ALL}_PROXY
    GATEWAY=$(url "$1")
    export HOME=$WORK AWS_ACCESS_KEY_ID=tester AWS_SECRET_ACCESS_KEY=not-so-secret \
        AWS_DEFAULT_REGION=us-east-1 AWS_CA_BUNDLE=$WORK/tls-ca.crt AWS_EC2_METADATA_DISABLED=true \
        AWS_MAX_ATTEMPTS=1 AWS_PAGER='' GATEWAY
}

aws() { /usr/bin/aws --endpoint-url "$GATEWAY" "$@"; }

gateway_request() { # PATH [CURL-OPTION]...
    curl -fsS --cacert "$AWS_CA_BUNDLE" --aws-sigv4 aws:amz:us-east-1:s3 \
        -u "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' \
        "${@:2}" "$GATEWAY$1"
}
