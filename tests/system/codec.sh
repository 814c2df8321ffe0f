#!/usr/bin/env bash
# The codec's known answers, its kernels on this and other CPUs, and what it links with.
# shellcheck source=tests/support/harness.sh
source "$(dirname "$0")/../support/harness.sh"

VECTORS=$ROOT/tests/vectors/raptorq.tsv

need() { command -v "$1" >/dev/null || skip "needs $1"; }

# build_tools NAME [COMPILER]: builds the tools in the directory $static, by default for the CPU NAME.
build_tools() {
    local out=build/codec-$1 compiler=${2:-$1-linux-gnu-gcc}
    need "$compiler"
    MAKEFLAGS='' make -s -C "$ROOT" OUT="$out" CC="$compiler" VARIANT= PACKAGES= CFLAGS=-O2 \
        "$out/static/codec-kernels" "$out/static/raptorq-vectors"
    static=$ROOT/$out/static
}

# check_emulated KERNELS EMULATOR...: those kernels run there and agree, and the last is right.
check_emulated() {
    need "$2"
    "${@:2}" "$static/codec-kernels" >kernels
    assert_eq "$(xargs <kernels)" "$1" "kernels under '${*:2}'"
    awk '$1 < 3000 || NR == 1' "$VECTORS" >small.tsv
    expect 0 '128 rows, 0 wrong' "${@:2}" "$static/raptorq-vectors" small.tsv
}

test_repair_symbols_match_the_known_answers() {
    expect 0 '136 rows, 0 wrong' raptorq-vectors "$VECTORS"
}

test_a_wrong_row_or_none_fails_the_check() {
    head -n 3 "$VECTORS" | sed '3s/.$/f/' >wrong.tsv
    expect 1 'wrong.tsv:3: the encoder gives another symbol' raptorq-vectors wrong.tsv
    head -n 3 "$VECTORS" | sed '2s/..$//' >short.tsv
    expect 1 'short.tsv:2: .* stated size' raptorq-vectors short.tsv
    printf '56404\t1\t0\t00\nwords\n' >bad.tsv
    expect 1 'out of range.*expected three numbers' raptorq-vectors bad.tsv
    head -n 1 "$VECTORS" >empty.tsv
    expect 1 '0 rows' raptorq-vectors empty.tsv
    expect 2 'No such file' raptorq-vectors absent.tsv
}

test_every_kernel_of_this_cpu_agrees_with_the_scalar_one() {
    local flag
    codec-kernels >kernels
    grep -qx scalar kernels
    for flag in ssse3 avx2; do
        ! grep -qw "$flag" /proc/cpuinfo || grep -qx "$flag" kernels
    done
    if grep -qw avx512vl /proc/cpuinfo; then
        grep -qx avx512 kernels
        ! grep -qw gfni /proc/cpuinfo || grep -qx gfni kernels
    fi
}

test_the_kernels_agree_when_clang_builds_them() {
    build_tools clang clang
    "$static/codec-kernels" >kernels
    expect 0 '136 rows, 0 wrong' "$static/raptorq-vectors" "$VECTORS"
}

test_older_x86_cpus_get_a_kernel_that_they_can_run() {
    build_tools x86_64
    check_emulated scalar qemu-x86_64 -cpu qemu64
    check_emulated 'scalar ssse3' qemu-x86_64 -cpu core2duo
    check_emulated 'scalar ssse3 avx2' qemu-x86_64 -cpu max
}

test_the_neon_kernel_agrees_with_the_scalar_one() {
    build_tools aarch64
    check_emulated 'scalar neon' qemu-aarch64
}

test_the_library_keeps_to_its_names_and_has_no_state_or_io() {
    local objects
    build_tools "$(uname -m)"
    objects=$static/../obj/codec
    nm -g --defined-only -j "$objects"/*.o >defined
    grep -qx codec_plan_new defined
    assert_eq "$(grep -vE '^(codec_|raptorq_|$)' defined)" '' 'foreign names'
    assert_eq "$(size -A "$objects"/*.o | awk '$1 ~ /^\.t?(data|bss)(\.rel(\.local)?)?$/ && $2 > 0')" '' state
    assert_eq "$(nm -uj "$objects"/*.o | grep -vE '^(_|codec_|raptorq_|mem|$)' | sort -u | xargs)" \
        'calloc free reallocarray' 'calls into libc'
    assert_eq "$(nm -uj "$objects"/{replay,kernel*}.o | grep -E 'alloc')" '' 'allocation in a replay'
}

run_tests "$@"
