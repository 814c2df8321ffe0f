#!/usr/bin/env bash
# The units beside others that people enable. tests/world/boot.sh boots them for real.
# sanitizers: none
# shellcheck source=../support/servers.sh
. "$(dirname "$0")/../support/servers.sh"

test_no_cycle_with_a_web_server() {
    local unit
    need_program systemd-analyze
    mkdir -p units/multi-user.target.wants
    for unit in "$ROOT"/dist/systemd/*.service; do
        sed "s|@BINDIR@|$BUILD/bin|" "$unit" >"units/${unit##*/}"
    done
    # Debian's are ordered like this.
    printf '[Unit]\nAfter=network-online.target remote-fs.target\n[Service]\nExecStart=/bin/true\n' |
        tee units/{nginx,apache2}.service
    for unit in nginx apache2 liquidnode liquidfs@archive; do
        ln -s "../${unit/@*/@}.service" "units/multi-user.target.wants/$unit.service"
    done
    ln -s /lib/systemd/system/remote-fs.target units/multi-user.target.wants/
    SYSTEMD_UNIT_PATH=$WORK/units: systemd-analyze verify --man=no multi-user.target &>found.log || true
    expect 1 '' grep -iE 'cycle|liquid' found.log

    sed -i 's/^After=.*/& nginx.service/' units/liquidfs@.service
    SYSTEMD_UNIT_PATH=$WORK/units: systemd-analyze verify --man=no multi-user.target &>cycle.log || true
    grep -i 'ordering cycle' cycle.log
}

run_tests "$@"
