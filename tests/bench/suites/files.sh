#!/usr/bin/env bash
# What ten times as many files in one directory cost, at n = 402.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"
: "${MANY_FILES:=1000000}"

per_file() { timed "${@:2}"; record "$1, us per file" "1e6 * $ELAPSED / $SUBJECT"; } # FIGURE COMMAND...
list_files() { find mnt/many -type f -printf '%s\n' | grep -cx 1024; }
change() { echo "$1" >mnt/change; } # TEXT

# These are short, so they are taken several times.
fixed_costs() {
    local round
    unmount mnt
    for ((round = 0; round < ROUNDS; round++)); do
        duration mount liquidfs vol mnt
        synced change first
        duration status liquidctl status mnt
        duration 'sync one small change' synced change second
        liquidctl umount mnt
    done
}

for SUBJECT in $((MANY_FILES / 10)) "$MANY_FILES"; do
    new_volume 402 268
    per_file write synced workload fill mnt/many 1K "$SUBJECT"
    record 'peak memory while writing, MiB' "$(peak_mib)"
    cold_volume
    per_file 'cold listing with sizes' list_files
    assert_eq "$(<.timed)" "$SUBJECT" 'files listed'
    cold_volume
    per_file 'cold read' workload scan mnt/many 1K "$SUBJECT"
    fixed_costs
    drop_caches
    per_file liquidfsck liquidfsck vol
    rm -r vol
    drop_caches
    per_file recovery recover_volume
    mount_volume
    assert_eq "$(list_files)" "$SUBJECT" 'files recovered'
done
discard_volume
compare "$MANY_FILES" $((MANY_FILES / 10))
print_figures
