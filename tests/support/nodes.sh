# shellcheck shell=bash
# For the suites that put nodes through their lives. A node is named by its directory in ./nodes.
# shellcheck source=servers.sh
. "$(dirname "${BASH_SOURCE[0]}")/servers.sh"

# put NAME SIZE: writes a file to the nodes, and keeps a copy in ./copy.
put() {
    mkdir -p copy
    random_file "copy/$1" "$2"
    cp "copy/$1" mnt/
    liquidctl sync mnt
}

all_reads_back() { remount "$@" && diff -r copy mnt; } # [MOUNT-OPTION]...

node_is() { # NAME JQ-CONDITION
    liquidctl node list --json vol |
        jq -e --arg at "$(url)/$1" "[.nodes[] | select(.location == \$at)] | any($2) // (., false)"
}

node_count() { liquidctl node list --json vol | jq '.nodes | length'; }
logged() { grep -E "$1" mnt.log; } # PATTERN: unlike status, looking here causes no probe
fragments_on() { find "nodes/$1" -path '*/data/*' -type f | wc -l; }

# Writes stop at the first fragment of a repair, so what is missing can be counted.
export NO_REPAIR=repair_policy=fixed,repair_rate=1B/s,repair_max_rate=1B/s
