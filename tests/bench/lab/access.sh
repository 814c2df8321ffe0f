#!/usr/bin/env bash
# The paper's access test: response times under load, when the servers' links are the bottleneck.
: "${LINK_MBIT:=400}" "${LOADS:=30,60,80}" "${REQUESTS:=100}"
# shellcheck source=lab.sh
. "$(dirname "$0")/lab.sh"

# Of a full Ethernet frame's 1514 bytes, 1448 are TCP's payload.
payload_rate=$((LINK_MBIT * 125000 * 1448 / 1514))

print_times() { # FILE
    printf '%6s %6s %-10s %8s %8s %8s %8s\n' MB load% read count median 95% longest
    sort -k2,2n -k3,3n -k1,1 -k4,4g "$1" | awk '
        function row() {
            printf "%s %8d %8.3f %8.3f %8.3f\n", last, n, t[int((n + 1) / 2)],
                t[int(0.95 * n + 0.999)], t[n]
            n = 0
        }
        { key = sprintf("%6d %6d %-10s", $2, $3, $1) }
        n && key != last { row() }
        { last = key; t[++n] = $4 }
        END { row() }'
}

servers=()
for host in 1 2 3 4 5 6; do
    near_host "$host" "$LINK_MBIT"
    spawn_on "$host" "server$host" liquidnode --no-token --listen "$(address_of "$host"):7402" \
        "$WORK/nodes"
    await grep -q http "server$host.log"
    servers+=("http://$(address_of "$host"):7402")
done
TMPDIR=$WORK/nodes lab-access "${payload_rate}B/s" "$REQUESTS" "$LOADS" "${servers[@]}" \
    >"$RESULTS/access.tsv"
print_times "$RESULTS/access.tsv"
gnuplot -c "$ROOT/tests/bench/lab/access.gp" "$RESULTS/access.tsv" "${LOADS//,/ }" \
    >"$RESULTS/access-times.svg"
echo "Times are in seconds. The plot is $RESULTS/access-times.svg."
