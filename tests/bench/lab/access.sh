#!/usr/bin/env bash
# The paper's access test: response times under load, when the servers' links are the bottleneck.
: "${LINK_MBIT:=240}" "${LOADS:=40 60 80}" "${REQUESTS:=60}"
# shellcheck source=lab.sh
. "$(dirname "$0")/lab.sh"

print_times() { # FILE
    printf '%6s %6s %-10s %8s %8s %8s %8s %11s\n' MB load% read count median 95% longest 'MB fetched'
    sort -k2,2n -k3,3n -k1,1 -k4,4g "$1" | awk '
        function row() {
            printf "%s %8d %8.3f %8.3f %8.3f %11.1f\n", last, n, t[int((n + 1) / 2)],
                t[int(0.95 * n + 0.999)], t[n], bytes / n / 1e6
            n = bytes = 0
        }
        { key = sprintf("%6d %6d %-10s", $2, $3, $1) }
        n && key != last { row() }
        { last = key; t[++n] = $4; bytes += $5 }
        END { row() }'
}

measure() { # MB FIRST-HOST MBIT REQUESTS LOAD,LOAD...
    local host servers=()
    for ((host = $2; host < $2 + 6; host++)); do
        near_host "$host" "$3"
        spawn_on "$host" "server$host" liquidnode --no-token --listen "$(address_of "$host"):7402" \
            "$WORK/nodes"
        await grep -q http "server$host.log"
        servers+=("http://$(address_of "$host"):7402")
    done
    # Of a full Ethernet frame's 1514 bytes, 1448 are TCP's payload.
    TMPDIR=$WORK/nodes lab-access "$1" "$(($3 * 125000 * 1448 / 1514))B/s" "$4" "$5" \
        "${servers[@]}" >"$RESULTS/access-$1.tsv"
}

# Small requests cost more processor time per byte, so their links are slower. The two sizes run
# side by side on servers of their own, with their loads in opposite orders.
read -ra loads <<<"$LOADS"
mkdir nodes
measure 10 1 $((LINK_MBIT / 4)) $((REQUESTS * 5 / 2)) "$(printf '%s\n' "${loads[@]}" | paste -sd ,)" &
measure 100 7 "$LINK_MBIT" "$REQUESTS" "$(printf '%s\n' "${loads[@]}" | tac | paste -sd ,)"
wait $!
cat "$RESULTS"/access-{10,100}.tsv >times.tsv
print_times times.tsv
gnuplot -c "$ROOT/tests/bench/lab/access.gp" times.tsv "$LOADS" >"$RESULTS/access-times.svg"
echo "Times are in seconds. The plot is $RESULTS/access-times.svg."
