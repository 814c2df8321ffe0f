#!/usr/bin/env bash
# Cold reads across a 20 ms round trip, and across the same kind of link without the delay.
: "${SIZE_MIB:=512}" "${FILES:=5000}" "${LINK_MBIT:=1000}"
# shellcheck source=lab.sh
. "$(dirname "$0")/lab.sh"

# The smallest cache leaves read-ahead next to no room, and so shows what it is worth.
measure() { # HOST
    follow_on "$1"
    rate "$code, one file, MB/s" "$SIZE_MIB * 1.048576" workload read "mnt$1/large" "${SIZE_MIB}M"
    follow_on "$1"
    rate "$code, 16 KiB files a second" "$FILES" workload scan "mnt$1/small" 16K "$FILES"
    follow_on "$1" -o cache_size=4MiB
    rate "$code, with a 4 MiB cache, MB/s" '64 * 1.048576' workload read "mnt$1/short" 64M
    unmount "mnt$1"
}

# Hundreds of slow streams would otherwise cross the wire two segments at a time.
echo "${TSO_SEGMENTS:-32}" >/proc/sys/net/ipv4/tcp_min_tso_segs
serve_on_hub
delays_ms=([1]=0 [2]=20)
for host in 1 2; do
    SUBJECT="${delays_ms[host]} ms"
    far_host "$host" "$LINK_MBIT" "${delays_ms[host]}"
    record 'ping, ms' "$(ping -q -c 10 -i 0.05 "$(address_of "$host")" | awk -F / '/^rtt/ { print $5 }')"
done
for n in 402 12; do
    code="($n, $((2 * n / 3)))"
    new_volume "$n" $((2 * n / 3))
    synced workload write mnt/large "${SIZE_MIB}M"
    synced workload write mnt/short 64M
    synced workload fill mnt/small 16K "$FILES"
    unmount mnt
    for ((round = 0; round < ROUNDS; round++)); do
        for host in 1 2; do
            SUBJECT="${delays_ms[host]} ms"
            measure "$host"
        done
    done
done
compare '20 ms' '0 ms'
print_figures
