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

opens_whole() { # NAME
    thaw "$1"
    mount_volume
    describe mnt | diff staged.txt -
    remount
    describe mnt | diff staged.txt -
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
        unmount
    done
}

snapshot() { find nodes -type f -print0 | sort -z | xargs -0 md5sum; }

refuses_a_newer() { # FILE-PATTERN OFFSET-OF-THE-VERSION
    thaw format-1-plain
    find nodes -name "$1" -exec bump-version "$2" {} +
    snapshot >before
    expect 8 'has format 2' liquidfsck --recover new nodes/1
    expect 8 'has format 2' liquidfsck --recover --rollback new nodes/1
    expect 1 'has format 2' liquidctl follow new nodes/1
    snapshot | diff before -
}

test_a_newer_head_is_refused() { refuses_a_newer 'head-*' 4; }
test_a_volume_that_a_newer_program_took_over_changes_no_node() {
    thaw format-1-plain
    expect 1 '' liquidfsck --recover new nodes/1
    find nodes \( -name 'head-*' -o -name 'claim-*' \) -exec bump-version 4 {} +
    find nodes/2 -path '*/data/*' -type f -delete
    snapshot >before
    expect 1 'has format 2' liquidctl node add --spare vol nodes/7
    expect 1 'has format 2' liquidctl repair vol
    snapshot | diff before -
}
test_a_newer_roster_is_refused() { refuses_a_newer 'roster-*' 60; }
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

run_tests "$@"
