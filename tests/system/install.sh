#!/usr/bin/env bash
# `make install`, and each thing that it installs beside the programs.
# sanitizers: none
# shellcheck source=tests/support/system.sh
source "$(dirname "$0")/../support/system.sh"

PROGRAMS=(liquidfs mkfs.liquidfs liquidctl liquidfsck liquidnode liquidsim)

need() { command -v "$1" >/dev/null || skip "needs $1"; }

install_here() {
    make_here install PREFIX="$WORK/prefix" >install.log
    export MANPATH=$WORK/prefix/share/man PKG_CONFIG_PATH=$WORK/prefix/lib/pkgconfig
}

test_destdir_gets_everything_and_uninstall_leaves_only_what_was_there() {
    local stage="$WORK/a stage" program
    mkdir -p "$stage/usr/bin"
    touch "$stage/usr/bin/other"
    (umask 077 && make_here install PREFIX=/usr DESTDIR="$stage")
    for program in "${PROGRAMS[@]}"; do
        expect 0 "^$program [0-9]" "$stage/usr/bin/$program" --version
    done
    assert_eq "$(readlink "$stage"/sbin/{mount,fsck}.liquidfs | xargs)" "/usr/bin/liquidfs /usr/bin/liquidfsck"
    assert_eq "$(find "$stage" ! -type l ! -perm -044)" '' "unreadable files"
    assert_eq "$(grep -rlIE "@[A-Z]+@|$WORK" "$stage")" '' "files that were filled in wrongly"
    make_here uninstall PREFIX=/usr DESTDIR="$stage"
    assert_eq "$(find "$stage" ! -type d)" "$stage/usr/bin/other"
}

test_a_private_prefix_is_self_contained_and_a_bad_one_is_refused() {
    make_here install PREFIX=/opt/liquid DESTDIR="$WORK/stage" >said
    grep -q HELPERDIR=/sbin said
    assert_eq "$(ls stage)" opt
    expect error 'absolute path' make_here install PREFIX=relative DESTDIR="$WORK/stage"
    touch file
    expect error 'Cannot install under' make_here install PREFIX="$WORK/file"
}

test_the_default_prefix_serves_mount_fsck_and_the_linker() {
    private_system /usr/local /var/cache
    make_here install
    PATH=/usr/local/bin:/usr/bin:/bin:/sbin
    make_volume 3
    mkdir mnt
    mount -t liquidfs vol mnt
    adopt_daemon
    echo hello >mnt/file
    umount mnt
    expect 0 'Checked' fsck -t liquidfs "$WORK/vol"
    ldconfig -p | grep libliquidcodec.so.1
    make_here uninstall
    expect error 'unknown filesystem type' mount -t liquidfs vol mnt
}

test_a_program_builds_against_the_codec_both_ways() {
    local flags
    install_here
    write_codec_program
    read -ra flags < <(pkg-config --cflags --libs liquidcodec)
    cc -std=c99 -Wall -Wextra -Werror -o shared program.c "${flags[@]}"
    readelf -d shared | grep 'NEEDED.*libliquidcodec.so.1'
    assert_eq "$(LD_LIBRARY_PATH=prefix/lib ./shared)" "one two"
    read -ra flags < <(pkg-config --static --cflags --libs liquidcodec)
    cc -static -o static program.c "${flags[@]}"
    assert_eq "$(./static)" "one two"
    assert_eq "liquidfs $(pkg-config --modversion liquidcodec)" "$(liquidfs --version)"
}

test_the_libraries_export_what_the_header_declares_and_no_more() {
    local declared
    install_here
    gcc -fsyntax-only -aux-info prototypes -x c prefix/include/liquidcodec.h 2>/dev/null
    declared=$(sed -nE 's/.*liquidcodec\.h.* extern [^(]*[ *](\w+) \(.*/\1/p' prototypes | sort)
    [[ $declared == *codec_plan_new* ]]
    assert_eq "$(nm -Dj --defined-only prefix/lib/libliquidcodec.so | sort)" "$declared"
    assert_eq "$(nm -gj --defined-only prefix/lib/libliquidcodec.a | grep -E '^\w+$' | sort)" "$declared"
}

test_the_units_are_valid() {
    need systemd-analyze
    need man
    install_here
    SYSTEMD_UNIT_PATH=$WORK/prefix/lib/systemd/system: \
        expect 0 '^$' systemd-analyze verify liquidnode.service liquidfs{,-s3}@archive.service
    mkdir -p root/etc
    systemd-sysusers --dry-run --root "$WORK/root" "$WORK/prefix/lib/sysusers.d/liquidfs.conf" 2>&1 |
        grep "user '$(sed -n 's/^User=//p' prefix/lib/systemd/system/liquidnode.service)'"
}

words_of() { grep -oE -- '(--)?[A-Za-z_][A-Za-z0-9_]{2,}' | sort -u; }

test_every_page_renders_cleanly_and_loses_no_word() {
    local source page
    need man
    install_here
    for source in "$ROOT"/man/*.[1-8].md; do
        page=$(basename "$source" .md)
        assert_eq "$(LC_ALL=C.UTF-8 MANWIDTH=80 man --warnings "$page" 2>&1 >text)" '' "warnings of $page"
        assert_eq "$(sed -E '1,2d; /^(```|!\[)/d; s/\]\([^)]*\)//g' "$source" | words_of |
            comm -23 - <(words_of <text))" '' "words that $page loses"
        lexgrog "$(man -w "$page")" | grep -F "\"${page%.*} - "
    done
}

test_every_page_that_is_referred_to_exists() {
    local page
    need man
    install_here
    for page in "${PROGRAMS[@]}" $(cat "$ROOT"/{README.md,man/*.md,dist/systemd/*} | tr -d '*`' |
        grep -oE '[a-z.]*liquid[a-z-]*\([1-8]\)' | sort -u); do
        man -w "$page"
    done
}

# completions LINE: what the tab key offers at its end.
completions() (
    set +eEu +o pipefail
    trap - ERR
    # shellcheck source=/dev/null
    source /usr/share/bash-completion/bash_completion
    # shellcheck source=/dev/null
    source "prefix/share/bash-completion/completions/${1%% *}"
    COMP_LINE=$1 COMP_POINT=${#1}
    read -ra COMP_WORDS <<<"${1//=/ = }"
    [[ $1 != *' ' ]] || COMP_WORDS+=('')
    COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
    "$(complete -p "${1%% *}" | cut -d' ' -f3)" "${1%% *}" 2>/dev/null
    printf '%s\n' "${COMPREPLY[@]}" | sort -u | paste -sd' '
)

offers() { assert_eq "$(completions "$1")" "$2" "completions of '$1'"; } # LINE WORDS

test_completion_knows_commands_options_settings_and_mounts() {
    # shellcheck disable=SC2016 # The name is to stay as it is.
    local point='m$(>ran)'
    [[ -e /usr/share/bash-completion/bash_completion ]] || skip "needs bash-completion"
    install_here
    offers 'liquidctl s' 'scrub set snapshot status sync'
    offers 'liquidctl node re' 'remove replace'
    offers 'liquidctl gc --' '--force --help --key-file --release --version'
    offers 'liquidctl node add --s' --spare
    offers 'liquidctl node add --k ' ''
    offers 'liquidctl status --json pre' prefix
    offers 'liquidctl set vol lost' lost_after=
    offers 'liquidctl set vol fsync=c' cluster
    offers 'liquidctl set status_l' status_listen=
    offers 'liquidctl set size_classes=' 'off on'
    offers 'liquidctl set pre' prefix
    offers 'liquidctl get lost' lost_after
    offers 'liquidctl help node a' 'add attach'
    offers 'liquidctl alert t' test
    offers 'mkfs.liquidfs --set compression=z' 'zlib zstd'
    offers 'liquidfs -o ro,allow' ro,allow_other
    offers 'liquidfs -o fsync=local,lost' local,lost_after=
    offers 'mkfs.liquidfs --code r' 'raptorq reed-solomon'
    offers 'mkfs.liquidfs --force pre' prefix
    offers 'liquidfsck --r' '--recover --rollback'
    offers 'liquidnode --tls' '--tls-cert --tls-key'
    offers 'liquidnode --token-file inst' install.log
    offers 'liquidsim ' 'plan run'
    offers 'liquidsim plan --node-' '--node-life --node-size'

    make_volume 3
    offers 'liquidctl get vol ' "$(liquidctl get --json vol | jq -r 'keys | join(" ")')"
    mount_at vol "$point"
    offers "liquidctl umount $WORK/" "$WORK/$point"
    [[ ! -e ran ]]
    unmount "$point"
}

test_the_alerts_fire_when_they_should_and_use_real_metrics() {
    local metric
    need promtool
    promtool check rules --lint-fatal "$ROOT/dist/prometheus/alerts.yml"
    promtool test rules "$ROOT/dist/prometheus/alerts-test.yml"
    make_volume 3
    liquidctl metrics vol >page.prom
    promtool check metrics <page.prom
    sed -E 's/volume="[^"]*",?//' page.prom >series
    grep -oE 'liquidfs_\w+(\{[^}]*\})?' "$ROOT/dist/prometheus/alerts.yml" | while read -r metric; do
        grep -F "$metric" series || fail "there is no metric $metric"
    done
}

# The stand-ins of install-deps, in front of commands that only say how they were called.
test_dependencies_start_no_service_and_enable_no_new_one() {
    local command
    mkdir real
    for command in "$ROOT"/dist/no-daemons/*; do
        printf '#!/bin/sh\necho %s "$@"\n' "${command##*/}" >"real/${command##*/}"
    done
    chmod +x real/*
    PATH=$ROOT/dist/no-daemons:$WORK/real:$PATH
    export NEW_PACKAGES='nginx radosgw ' DPKG_MAINTSCRIPT_PACKAGE=nginx
    expect 0 '^$' invoke-rc.d nginx start
    expect 0 '^$' deb-systemd-invoke restart nginx.service
    expect 0 'update-rc.d nginx disable$' update-rc.d nginx defaults
    expect 0 'helper disable nginx.service$' deb-systemd-helper enable nginx.service
    DPKG_MAINTSCRIPT_PACKAGE=ssh
    expect 0 '^$' invoke-rc.d ssh stop
    expect 0 '^deb-systemd-helper enable ssh.service$' deb-systemd-helper enable ssh.service
}

run_tests "$@"
