#!/usr/bin/env bash
# Whole volumes on simulated machines; see tests/simulation/README.md.
# sanitizers: asan none
# under asan: sanitizers once_failed
# under none: rare_event same_history
# shellcheck source=../support/harness.sh
. "$(dirname "$0")/../support/harness.sh"

test_300_histories_keep_every_invariant_and_meet_every_rare_event() {
    simulate 1 300
}

test_the_first_histories_pass_the_sanitizers() {
    simulate 1 40
}

test_histories_that_once_failed_pass() {
    local seed
    while read -r seed _; do
        [[ $seed == '#' ]] || simulate "$seed"
    done <"$ROOT/tests/simulation/seeds"
}

test_a_seed_gives_the_same_history_every_time() {
    local first
    first=$(simulate 1 8)
    assert_eq "$(simulate 1 8)" "$first"
    [[ $(simulate 2) != *"${first##* }" ]] || fail "another seed has the same digest"
}

run_tests "$@"
