#!/usr/bin/env bash
# Every released format opens whole. The volumes in tests/frozen/ never change.
# shellcheck source=../support/volume.sh
. "$(dirname "$0")/../support/volume.sh"
# shellcheck source=../frozen/describe.sh
. "$ROOT/tests/frozen/describe.sh"

thaw() { # NAME
    rm -rf vol nodes
    tar -xJf "$ROOT/tests/frozen/$1.tar.xz"
}

has_its_snapshots() { [[ ! -e snapshots.txt ]] || describe_snapshots mnt | diff snapshots.txt -; }

opens_whole() { # NAME
    thaw "$1"
    mount_volume
    describe mnt | diff staged.txt -
    remount
    describe mnt | diff staged.txt -
    has_its_snapshots
    unmount
    expect 0 'health: ok' liquidfsck --deep vol
}

# Repair must produce today the very bytes that were stored then.
rebuilds_the_same_fragments() { # NAME
    thaw "$1"
    cp -a nodes before
    find nodes/{2,5} -path '*/data/*' -type f -delete
    liquidctl repair vol
    (cd before && find . -path '*/data/*' -type f -exec md5sum {} +) | (cd nodes && md5sum -c --quiet)
}

recovers_with_random_losses() { # NAME NODES LOSSES [OPTION]...
    local left
    RANDOM=${SEED:-1}
    for _ in 1 2; do
        thaw "$1"
        rm -r vol
        while left=(nodes/*) && ((${#left[@]} > $2 - $3)); do
            rm -r "${left[RANDOM % ${#left[@]}]}"
        done
        expect 1 '' liquidfsck --recover "${@:4}" vol "${left[0]}"
        mount_volume
        describe mnt | diff committed.txt -
        has_its_snapshots
        unmount
    done
}

snapshot() { find nodes -type f -print0 | sort -z | xargs -0 md5sum; }

raise_to() { # VERSION FILE-PATTERN OFFSET-OF-THE-VERSION
    local version
    for ((version = 1; version < $1; version++)); do
        find nodes -name "$2" -exec bump-version "$3" {} +
    done
}

refuses_a_newer() { # FILE-PATTERN OFFSET-OF-THE-VERSION [VERSION]
    local version=${3:-2}
    thaw format-1-plain
    raise_to "$version" "$1" "$2"
    snapshot >before
    expect 8 "has format $version" liquidfsck --recover new nodes/1
    expect 8 "has format $version" liquidfsck --recover --rollback new nodes/1
    expect 1 "has format $version" liquidctl follow new nodes/1
    snapshot | diff before -
}

database_format() { od -An -tu4 --endian=big -j 60 -N 4 vol/meta.db | xargs; }

test_an_inspection_does_not_migrate() {
    thaw format-1-plain
    md5sum vol/meta.db* >before
    liquidctl status vol
    expect 0 'health: ok' liquidfsck vol
    md5sum -c --quiet before
    assert_eq "$(database_format)" 1
    liquidctl sync vol
    (($(database_format) > 1))
}

# The limit on the size of files kills the program within a write, at a later byte each time.
test_a_migration_that_is_killed_is_made_again() {
    local limit status
    for ((limit = 1000; ; limit += limit / 4 + 1000)); do
        thaw format-1-plain
        status=0
        prlimit --fsize=$limit --core=0 use-feature vol || status=$?
        ((status != 0)) || break
        assert_eq "$(kill -l $status)" XFSZ
        use-feature vol
        (($(database_format) > 1))
    done
    ((limit > 12288)) || fail "no migration was cut short"
    expect 0 'health: ok' liquidfsck --deep vol
}

test_a_newer_head_is_refused() { refuses_a_newer 'head-*' 4 3; }
test_a_volume_that_a_newer_program_took_over_changes_no_node() {
    thaw format-1-plain
    expect 1 '' liquidfsck --recover new nodes/1
    raise_to 3 'head-*' 4
    raise_to 3 'claim-*' 4
    find nodes/2 -path '*/data/*' -type f -delete
    snapshot >before
    expect 1 'has format 3' liquidctl node add --spare vol nodes/7
    expect 1 'has format 3' liquidctl repair vol
    snapshot | diff before -
}
test_a_newer_roster_is_refused() { refuses_a_newer 'roster-*' 60 3; }
test_a_newer_label_is_refused_and_not_taken_for_damage() {
    refuses_a_newer label 4
    expect 1 'has format 2' liquidctl node replace vol 1
    expect 1 'has format 2' mkfs.liquidfs --force new nodes/{1..6}
    snapshot | diff before -
}

test_format_1_plain_opens() { opens_whole format-1-plain; }
test_format_1_plain_repairs() { rebuilds_the_same_fragments format-1-plain; }
test_format_1_plain_recovers() { recovers_with_random_losses format-1-plain 6 2; }
test_format_1_encrypted_opens() { opens_whole format-1-encrypted; }
test_format_1_encrypted_repairs() { rebuilds_the_same_fragments format-1-encrypted; }
test_format_1_encrypted_recovers() {
    recovers_with_random_losses format-1-encrypted 16 4 --key-file key.txt
}
test_format_2_plain_opens() { opens_whole format-2-plain; }
test_format_2_plain_recovers() { recovers_with_random_losses format-2-plain 6 2; }

run_tests "$@"
