#!/usr/bin/env bash
# Streaming through Samba, NFS-Ganesha and the S3 gateway, beside the same servers on the local disk.
# shellcheck source=../../support/shares.sh
. "$(dirname "$0")/../../support/shares.sh"
conda_install rclone
loopback_only "$@"
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"

skip() { fail "$@"; }

start_bare() { :; }
put_bare() { dd if=data of="$1/large" bs=1M status=none; }
get_bare() { dd if="$1/large" bs=1M status=none; }

start_samba() { serve_samba "$1"; }
put_samba() { smb 'put data large' &>/dev/null; }
get_samba() { smb 'get large -' 2>/dev/null; }

start_nfs() { serve_ganesha "$1"; }
put_nfs() { nfs-cp data "$(nfs_url 3 large)"; }
get_nfs() { nfs-cat "$(nfs_url 3 large)"; }

start_s3() { mkdir -p "$1/s3/bucket" && serve_gateway "$1"; }
put_s3() { gateway_request /bucket/large -T data; }
get_s3() { gateway_request /bucket/large; }

stop_servers() { stop_samba && stop ganesha && stop s3; }
large_file() { find "$1" -name large; } # DIRECTORY

store() { # SERVER DIRECTORY
    "put_$1" "$2"
    if [[ $2 == mnt ]]; then liquidctl sync mnt; else sync "$(large_file "$2")"; fi
}

fetch() { "get_$1" "$2" >/dev/null; } # SERVER DIRECTORY

measure() { # SERVER DIRECTORY
    SUBJECT="$1 $2"
    "start_$1" "$2"
    rate 'write, MiB/s' "$SIZE_MIB" store "$@"
    stop_servers
    remount -o allow_other,dirsync
    drop_caches
    "start_$1" "$2"
    rate 'cold read, MiB/s' "$SIZE_MIB" fetch "$@"
    "get_$1" "$2" | cmp - data
    stop_servers
    rm "$(large_file "$2")"
    liquidctl gc mnt >/dev/null
}

random_file data "${SIZE_MIB}M"
mkdir disk
new_volume 12 8
remount -o allow_other,dirsync
for ((round = 0; round < ROUNDS; round++)); do
    measure bare mnt
    for server in ${SERVERS:=samba nfs s3}; do
        measure "$server" disk
        measure "$server" mnt
    done
done
discard_volume
for server in $SERVERS; do compare "$server mnt" "$server disk" "bare mnt"; done
print_figures
