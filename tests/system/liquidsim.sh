#!/usr/bin/env bash
# liquidsim as an operator uses it.
# shellcheck source=tests/support/harness.sh
. "$(dirname "$0")/../support/harness.sh"

holds() { jq -e "$1" >/dev/null <<<"$2" || fail "not $1: $2"; } # FILTER JSON

# Long runs of code that the other tests cover under the sanitizers.
test_quick_figures_agree_with_the_paper() {
    expect 0 ' 0 differ' env BUILD="$ROOT/build" "$ROOT/tests/reproduce" --quick
}

test_plan_compares_with_copies_and_small_codes() {
    expect 0 '12.8 GiB/s.*254 days.*1.0e7 years.*3 copies.*\(9, 6\).*\(14, 10\)' \
        liquidsim plan --nodes 402 --k 268
    holds '([.alternatives[] | select(.policy == "reactive").rate_bytes_per_second] | min) >
        10 * .rate_bytes_per_second' \
        "$(liquidsim plan --nodes 402 --k 268 --json)"
}

test_plan_lays_out_a_list_of_sizes() {
    expect 0 'any 2 disks.*1.17 GiB, which is 100%.*1.17 GiB of 1.56 GiB on disk 6.*disk of 800 MiB' \
        liquidsim plan --survive 2 200M 200M 400M,400M 800M 1600M
    holds '.usable_bytes == 7e12 and .bound_bytes == 8e12' \
        "$(liquidsim plan --json --survive-domains 1 1TB+1TB+1TB+1TB{,,})"
    expect 1 'nearest possible is --survive 1' liquidsim plan --survive 2 1T 1T
    expect 1 "'big'" liquidsim plan --survive 1 1T big
    expect 2 'give either --survive' liquidsim plan 1T 1T
}

test_every_remedy_meets_the_goal() {
    local json
    expect 0 'not met.*--k 5 would meet it' liquidsim plan --nodes 9 --daemon
    json=$(liquidsim plan --nodes 9 --daemon --json)
    holds '.goal_met == false and .mttdl_years < 1e7' "$json"
    holds .goal_met "$(liquidsim plan --nodes 9 --daemon --json --k "$(jq .remedies.k <<<"$json")")"
    holds .goal_met "$(liquidsim plan --nodes 9 --daemon --json \
        --rate "$(jq '.remedies.rate_bytes_per_second | ceil' <<<"$json")")"
    holds .goal_met "$(liquidsim plan --daemon --json --nodes "$(jq .remedies.nodes <<<"$json")" \
        --k "$(jq '.remedies.nodes * 2 / 3 | floor' <<<"$json")")"
    expect 0 'shorten --lost-after' liquidsim plan --nodes 3 --lost-after 1y --rate 1GiB/s
}

test_the_seed_decides_the_result() {
    local options words json
    for options in '--policy fixed --rate 1GiB/s' '--target 3 --objects 9 --transients 2' \
        '--code-n 3 --k 2 --rate 100GiB/s --sector-life 1e16y'; do
        read -ra words <<<"run --nodes 12 --years 300 --json $options"
        json=$(liquidsim "${words[@]}" --seed 7)
        assert_eq "$(liquidsim "${words[@]}" --seed 7)" "$json"
        [[ $(liquidsim "${words[@]}" --seed 8 | jq 'del(.seed)') != $(jq 'del(.seed)' <<<"$json") ]]
        holds '.losses_low <= .losses and .losses < .losses_high and
            (.mttdl_years * (.losses + 1) - 300 | fabs) < 1e-6' "$json"
    done
}

test_a_run_without_losses_claims_only_a_lower_limit() {
    expect 0 'losses: +0 .*above 27.1 years' liquidsim run --nodes 96 --years 100
    holds '.mttdl_high_years == null' "$(liquidsim run --nodes 96 --years 100 --json)"
}

test_time_can_be_sped_up() {
    local common=(run --nodes 12 --objects 8 --target 3 --losses 50 --years 1e5 --json) slow
    slow=$(liquidsim "${common[@]}" --node-life 1y --lost-after 0.01y --node-size 365.25TiB \
        --rate 64MiB/s | jq .mttdl_years)
    holds "(.mttdl_years * 365.25 * 1440 / $slow | log | fabs) < 0.5" \
        "$(liquidsim "${common[@]}" --node-life 1min --lost-after 600ms \
            --node-size "$((2 ** 40 / 1440))" --rate 64MiB/s)"
}

test_progress_shows_only_on_a_terminal() {
    local command='liquidsim run --nodes 402 --policy fixed --years 300 --json'
    expect 0 'simulating \[' script -qec "$command" /dev/null
    assert_eq "$($command 2>&1 >/dev/null)" ''
}

test_csv_has_the_three_charts() {
    liquidsim run --nodes 48 --years 40 --versus 9,6 --csv >points.csv
    assert_eq "$(cut -d, -f1 points.csv | uniq | xargs)" 'chart rate queue mttdl'
    sqlite3 points.db '.import --csv points.csv points'
    assert_eq "$(sqlite3 points.db "select series from points where chart = 'rate'
        group by 1 order by max(rate_bytes_per_second + 0)" | xargs -d'\n')" \
        '(48, 32) regulated (9, 6) reactive'
    assert_eq "$(sqlite3 points.db "select min(fragments_left + 0), max(queue_position + 0)
        from points where chart = 'queue'")" '32|1'
    assert_eq "$(liquidsim plan --nodes 48 --csv | cut -d, -f1 | uniq | xargs)" 'chart mttdl'
}

test_plots_are_drawn_under_any_name() {
    local name="it's \`a\` \"plot\".svg"
    command -v gnuplot >/dev/null || skip 'needs gnuplot'
    liquidsim run --nodes 48 --policy fixed --rate 2GiB/s --years 400 --plot "$name" >/dev/null 2>errors
    liquidsim run --nodes 48 --years 1s --plot idle.svg >/dev/null 2>>errors
    liquidsim plan --nodes 402 --versus 3,1 --plot plan.svg >/dev/null 2>>errors
    assert_eq "$(<errors)" ''
    expect 0 'rate over time.*along the repair queue.*simulated' grep -h '<text' "$name"
    expect 0 '3 copies' grep -h '<text' plan.svg
    expect 1 'cannot create nowhere/a.svg' liquidsim plan --nodes 12 --plot nowhere/a.svg
}

test_a_missing_gnuplot_spoils_nothing() {
    echo old >plot.svg
    expect 1 'MTTDL.*install gnuplot' env PATH=/nonexistent "$BUILD/bin/liquidsim" plan --nodes 12 \
        --plot plot.svg
    assert_eq "$(<plot.svg)" old
}

test_impossible_parameters_are_named() {
    local words
    while read -ra words; do
        expect 2 "${words[0]}" liquidsim "${words[@]:1}"
    done <<-EOF
		plan.or.run
		'walk' walk --nodes 12
		'more' plan more --nodes 12
		--nodes plan
		--nodes plan --nodes 1
		--nodes plan --nodes 1000000
		--k plan --nodes 12 --k 12
		--k plan --nodes 12 --k 0
		--k plan --nodes 40 --k 39 --daemon
		--rate plan --nodes 12 --rate 0
		--rate plan --nodes 12 --rate 3furlongs
		--rate run --nodes 12 --years 1 --policy reactive
		--node-size plan --nodes 12 --node-size 0
		--node-life plan --nodes 12 --node-life 3
		--node-life plan --nodes 12 --node-life 0y
		--durability plan --nodes 12 --durability -1y
		--lost-after plan --nodes 12 --lost-after soon
		--policy plan --nodes 12 --policy eager
		--target plan --nodes 12 --target 4
		--target plan --nodes 12 --target nan
		--target plan --nodes 12 --target 2 --policy fixed
		--code-n plan --nodes 12 --code-n 14
		--code-n plan --nodes 12 --code-n 9 --policy fixed
		--domain-size plan --nodes 12 --domain-size 13
		--domain-size run --nodes 12 --years 1 --domain-life 9y
		--years run --nodes 12
		--years run --nodes 12 --years 0
		--years run --nodes 12 --years inf
		--surge plan --nodes 12 --surge 3
		--surge-for run --nodes 12 --years 1 --surge 3 --surge-for 11y
		--versus plan --nodes 12 --csv --versus 9
		--csv plan --nodes 12 --csv --json
		--chart plan --nodes 12 --csv --chart queue
		--plot plan --nodes 12 --plot a.png
		mean.--nodes plan --nodse 12
	EOF
}

test_extreme_parameters_give_numbers() {
    local words
    while read -ra words; do
        holds '.mttdl_years > 0 and .rate_bytes_per_second > 0 and .cycle_days > 0' \
            "$(liquidsim plan --json "${words[@]}")"
        liquidsim plan "${words[@]}" >/dev/null
        holds '.mttdl_years > 0 and .rate_mean_bytes_per_second >= 0' \
            "$(liquidsim run --json --years 1d --losses 3 "${words[@]}")"
    done <<-EOF
		--nodes 2
		--nodes 32768 --node-size 7EiB
		--nodes 200 --k 1 --daemon
		--nodes 34 --k 32 --daemon
		--nodes 12 --durability 1e300y
		--nodes 12 --durability 1ms --policy regulated
		--nodes 12 --rate 1 --node-size 7EiB --node-life 1min
		--nodes 12 --rate 7EiB/s --node-size 1 --node-life 1min
		--nodes 12 --policy reactive --rate 1GiB/s --node-life 1min
		--nodes 12 --lost-after 1000000y --node-life 1min
	EOF
}

run_tests "$@"
