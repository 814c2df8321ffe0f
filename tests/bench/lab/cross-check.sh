#!/usr/bin/env bash
# The daemon beside liquidsim, under the same failures and with time sped up. Without an argument
# it runs all scenarios side by side, and fails if the two disagree in one.
# usage: tests/bench/lab/cross-check.sh [fixed | capped | surges]
: "${DURATION_S:=1260}" "${SEED:=1}"
if (($# == 0)); then
    printf '%s\n' fixed capped surges | xargs -n 1 -P 3 "$0"
    exit
fi
# shellcheck source=lab.sh
. "$(dirname "$0")/lab.sh"

OBJECTS=12
FRAGMENT_KIB=16
WINDOW_S=30

# The first two repair too slowly, so that they lose data. The third is a volume of 48 nodes with
# default settings, in which 3 minutes stand for 3 years.
n=12 life=18s goal=1s
case $1 in
fixed)
    settings=(--set repair_policy=fixed --set repair_rate=400KiB/s)
    model=(--policy fixed --rate 400KiB/s)
    ;;
capped)
    settings=(--set repair_max_rate=430KiB/s)
    model=(--rate 430KiB/s)
    ;;
surges)
    n=48 life=3m goal=19y settings=()
    model=(--surge 3 --surge-for 2m --surge-every 7m)
    ;;
*) fail "there is no scenario '$1'; choose fixed, capped or surges" ;;
esac
k=$((2 * n / 3))
model+=(--daemon --nodes "$n" --k "$k" --node-life "$life" --durability "$goal" --lost-after 0
    --objects "$OBJECTS" --node-size "$((OBJECTS * FRAGMENT_KIB))KiB" --seed "$SEED")

years() { awk "BEGIN { print $1 / 31557600 }"; } # SECONDS

# The seconds and the bytes read so far, like the daemon's trace.
simulated_trace() {
    liquidsim run "${model[@]}" --years "$(years "$DURATION_S")" --csv --chart rate \
        --window "${DURATION_S}s" | awk -F , 'NR > 1 {
            now = $(NF - 4) * 86400
            printf "%.3f\t%.0f\n", now, bytes += rate * (now - then)
            then = now; rate = $(NF - 2)
        }'
}

window_rates() { # of a trace on standard input
    awk -v span="$WINDOW_S" '{
        for (; $1 >= (done + 1) * span; before = at_end) {
            at_end = bytes + ($2 - bytes) * (++done * span - then) / ($1 - then)
            printf "%.0f\n", (at_end - before) / span
        }
        then = $1; bytes = $2
    }'
}

correlation() { # FILE of two columns
    awk 'NF == 2 { n++; x += $1; y += $2; xx += $1 * $1; yy += $2 * $2; xy += $1 * $2 }
        END { print (n * xy - x * y) / sqrt((n * xx - x * x) * (n * yy - y * y)) }' "$1"
}

new_volume "$n" "$k" --set "object_size=$((k * FRAGMENT_KIB))KiB" --set "node_life=$life" \
    --set "durability=$goal" --set lost_after=0 "${settings[@]}"
lab-failures "$(url)" run "${model[@]}" --years "$(years "$DURATION_S")" >daemon.json
liquidsim run "${model[@]}" --years "$(years "$DURATION_S")" --json >same.json
liquidsim run "${model[@]}" --years "$(years "1000 * $DURATION_S")" --json >long.json
cp trace "$RESULTS/trace-$1.tsv"
paste <(window_rates <trace) <(simulated_trace | window_rates) >"$RESULTS/rates-$1.tsv"

jq -nr --arg name "$1" --argjson correlation "$(correlation "$RESULTS/rates-$1.tsv")" \
    -f "$ROOT/tests/bench/lab/verdict.jq" daemon.json same.json long.json || exit
