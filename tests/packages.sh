#!/usr/bin/env bash
# The last commit, cloned from a git URL and installed with `make install` or as Debian packages,
# does the main job with the clone gone. `make check-packages` runs this; it takes minutes.
# shellcheck source=tests/support/system.sh
source "$(dirname "$0")/support/system.sh"

PATH=/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin

clone() {
    CHECKOUT=$WORK/clone
    git clone -q "file://$ROOT" "$CHECKOUT"
}

main_job_without_the_clone() { # BINDIR
    rm -rf clone
    assert_eq "$(command -v liquidfs)" "$1/liquidfs"
    mkdir -p tree mnt
    cp -a /usr/include/linux tree/
    random_file tree/large 20M
    make_volume 402
    mount -t liquidfs vol mnt
    adopt_daemon
    cp -a tree mnt/
    umount mnt

    rm -rf nodes/{0..129}
    mount -t liquidfs vol mnt
    adopt_daemon
    diff -r tree mnt/tree
    liquidctl node replace --blank mnt
    liquidctl repair mnt
    umount mnt
    fsck -t liquidfs "$WORK/vol"

    write_codec_program
    # shellcheck disable=SC2046 # These are several words.
    cc -o program program.c $(pkg-config --cflags --libs liquidcodec)
    assert_eq "$(./program)" "one two"
    man -w liquidfs-deploy
}

test_make_install() {
    private_system /usr/local /var/cache
    clone
    make_here -j"${JOBS:-$(nproc)}" install
    assert_eq "$(git -C clone status --porcelain)" '' "files outside build/"
    main_job_without_the_clone /usr/local/bin
}

# Any error or warning of lintian is a failure.
test_make_deb() {
    private_system /usr /var/cache /var/lib /var/log
    clone
    DEB_BUILD_OPTIONS=parallel=${JOBS:-$(nproc)} make_here deb
    assert_eq "$(git -C clone status --porcelain)" '' "files outside build/"
    mv clone/build/deb .
    lintian --fail-on none deb/*.changes >findings
    dpkg -i deb/{liquidfs,libliquidcodec1,libliquidcodec-dev}_*.deb
    id liquidfs
    [[ ! -e /etc/systemd/system/multi-user.target.wants/liquidnode.service ]]
    main_job_without_the_clone /usr/bin
    dpkg --purge liquidfs libliquidcodec1 libliquidcodec-dev
    [[ ! -e /sbin/mount.liquidfs ]]
    assert_eq "$(<findings)" '' "lintian"
}

run_tests "$@"
