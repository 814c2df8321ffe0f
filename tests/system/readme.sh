#!/usr/bin/env bash
# The README agrees with the manual.
# sanitizers: none
# shellcheck source=tests/support/system.sh
source "$(dirname "$0")/../support/system.sh"

test_the_readme_lists_every_page() {
    local page
    for page in "$ROOT"/man/*.[1-8].md; do
        grep -qF "](man/${page##*/}) |" "$ROOT/README.md" || fail "the README omits ${page##*/}"
    done
}

test_the_readmes_speeds_are_rows_of_the_manuals_table() {
    local row
    sed -n '/^## Speed/,/^## /p' "$ROOT/README.md" | grep '^|' >rows
    while read -r row; do
        grep -qxF "$row" "$ROOT/man/liquidfs-performance.7.md" || fail "not in the manual: $row"
    done <rows
}

run_tests "$@"
