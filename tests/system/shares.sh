#!/usr/bin/env bash
# The shipped configurations for Samba and NFS-Ganesha, with real clients.
# shellcheck source=../support/shares.sh
. "$(dirname "$0")/../support/shares.sh"

loopback_only "$@"

start() { make_volume 3 && mount_volume -o allow_other,dirsync; }
acl() { smbcacls -s smb.conf -U root%secret //127.0.0.1/archive "$@"; } # FILE [OPTION]...

test_samba_keeps_files_streams_and_acls() {
    local before
    start
    serve_samba mnt
    random_file data 3M
    random_file stream 20000
    smb 'mkdir dir; put data dir/größe; put stream dir/größe:notes; setmode dir/größe +h'
    acl dir/größe --set 'ACL:S-1-22-1-0:ALLOWED/0/FULL'
    expect 1 NT_STATUS_ACCESS_DENIED smb 'get dir/größe got' daemon
    acl dir/größe --add 'ACL:S-1-22-1-1:ALLOWED/0/READ'
    before=$(acl dir/größe --numeric)
    stop_samba
    remount -o allow_other
    serve_samba mnt
    assert_eq "$(acl dir/größe --numeric)" "$before"
    smb 'get DIR/GRÖßE got; get dir/größe:notes got-stream' daemon
    cmp got data
    cmp got-stream stream
    expect 1 NT_STATUS_ACCESS_DENIED smb 'put stream dir/größe' daemon
    expect 0 'attributes: H' smb 'allinfo dir/größe'
}

test_samba_copies_without_taking_space() {
    local before
    start
    serve_samba mnt
    random_file data 5M
    smb 'put data data'
    liquidctl sync mnt
    before=$(raw_bytes)
    smb 'scopy data copy'
    liquidctl sync mnt
    cmp data mnt/files/copy
    assert_le "$(raw_bytes)" $((before + 500000)) "bytes on the nodes"
}

test_samba_shows_snapshots_as_previous_versions() {
    local name
    start
    serve_samba mnt
    echo old >old
    echo new >new
    smb 'mkdir dir; put old dir/file; put old deleted; allinfo dir/file'
    liquidctl snapshot create mnt
    name=$(ls mnt/.snapshots)
    liquidctl snapshot create mnt named
    smb 'put new dir/file; del deleted'
    assert_eq "$(smb 'allinfo dir/file' | grep ^@GMT)" "$name"
    smb "get $name/dir/file was; get $name/deleted undeleted; get dir/file is"
    assert_eq "$(cat was undeleted is | xargs)" "old old new"
    expect 1 NT_STATUS_MEDIA_WRITE_PROTECTED smb "put new $name/dir/file"
    smb "scopy $name/deleted deleted"
    cmp old mnt/files/deleted
}

test_ganesha_serves_both_versions() {
    local version
    start
    serve_ganesha mnt
    random_file data 3M
    random_file small 3000 # libnfs 4.0 cannot write much more with NFS 4
    nfs-cp data "$(nfs_url 3 data)"
    nfs-cp small "$(nfs_url 4 small)"
    cmp data mnt/data
    cmp small mnt/small
    for version in 3 4; do
        nfs-cat "$(nfs_url $version data)" | cmp - data
        expect 0 '3145728 data' nfs-ls "$(nfs_url $version '')"
    done
}

# The client is held up in the middle of the file, since nobody reads what it prints.
test_ganesha_handles_outlive_a_recovery_onto_another_device() {
    local device
    start
    random_file data 8M
    cp data mnt/file
    serve_ganesha mnt
    exec 3< <(timeout 120 nfs-cat "$(nfs_url 3 file)")
    head -c 1 <&3 >got
    device=$(stat -c %d mnt)
    stop ganesha
    mkdir old-device
    mount --bind mnt old-device
    liquidctl sync mnt
    drop_mount
    destroy vol
    expect 1 '' liquidfsck --recover vol "$(url)/{0..2}"
    mount_volume -o allow_other
    [[ $(stat -c %d mnt) != "$device" ]]
    serve_ganesha mnt
    cat <&3 >>got
    cmp got data
}

run_tests "$@"
