#!/usr/bin/env bash
# Status and the repair queue at n = 402, over objects that exist in the database alone.
# shellcheck source=../rig.sh
. "$(dirname "$0")/../rig.sh"
: "${OBJECTS:=1000000}"

make_volume 402
for SUBJECT in $((OBJECTS / 1000)) "$OBJECTS"; do
    times=$(queue-bench vol "$SUBJECT")
    record 'status, ms' "${times% *}"
    record 'choose the next repair, ms' "${times#* }"
done
compare "$OBJECTS" $((OBJECTS / 1000))
print_figures
