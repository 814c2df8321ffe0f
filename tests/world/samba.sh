#!/usr/bin/env bash
# smbtorture's suites for files, on the shipped share. What passes on ext4 must pass on liquidfs.
# sanitizers: none
# time limit: 60m
# shellcheck source=../support/shares.sh
. "$(dirname "$0")/../support/shares.sh"
# shellcheck source=../support/disk.sh
. "$(dirname "$0")/../support/disk.sh"

loopback_only "$@"

# The size that vfs.fruit_timemachine expects.
SAMBA_EDIT='s/max size = .*/max size = 32K/'

# Prints a line such as "success: smb2.rw.rw1" for each test. Each suite gets an empty share.
torture() { # DIRECTORY SHARE SUITE...
    local suite
    serve_samba "$1" 'fruit:copyfile = yes' # the tests for Macs insist on this
    chown daemon "$1"/{files,timemachine}
    for suite in "${@:3}"; do
        smbtorture -s smb.conf -U daemon%secret "//127.0.0.1/$2" --seed 1 --basedir "$WORK" \
            --option "torture:localdir=$WORK/$1/files" "$suite" &>"$1.$suite.out" || true
        sed -nE "s/^(success|failure|error|skip): ([^[]*[^[ ]).*/\1: $suite.\2/p" "$1.$suite.out"
        await find "$1"/{files,timemachine} -mindepth 1 -delete
    done
    stop_samba
}

is_like_ext4() { # SHARE SUITE...
    local worse suite
    need_program smbtorture
    loop_disk ext4 4G
    make_volume 6
    mount_volume -o allow_other
    torture ext4 "$@" >ext4.results
    torture mnt "$@" >mnt.results
    for suite in "${@:2}"; do grep -qF " $suite." ext4.results || fail "$suite ran no test"; done
    grep -q ^success ext4.results
    grep '' {ext4,mnt}.results >>"${FIGURES:-/dev/null}"
    worse=$(comm -23 <(grep ^success ext4.results | sort) <(sort mnt.results))
    assert_eq "$worse" "" "the tests that pass only on ext4"
    liquidfsck mnt
}

test_data() { is_like_ext4 archive smb2.{read,rw,ioctl,streams,ea,compound}; }
test_names() { is_like_ext4 archive smb2.{create,mkdir,dir,rename,charset,fileid,delete-on-close-perms}; }
test_attributes() { is_like_ext4 archive smb2.{getinfo,setinfo,timestamps,dosmode,winattr,acls} vfs.acl_xattr; }
test_locks() { is_like_ext4 archive smb2.{lock,sharemode}; }
test_macs() { is_like_ext4 archive vfs.{fruit,streams_xattr}; }

test_time_machine() {
    is_like_ext4 timemachine vfs.fruit_timemachine smb2.durable-v2-open
    grep -x 'success: vfs.fruit_timemachine.*' mnt.results
}

run_tests "$@"
