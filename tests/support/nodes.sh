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

lists_nodes() { liquidctl node list --json vol | jq -e ".nodes | length == $1"; } # COUNT
logged() { grep -E "$1" mnt.log; } # PATTERN: unlike status, looking here causes no probe
fragments_on() { find "nodes/$1" -path '*/data/*' -type f | wc -l; }

# No object's turn comes in the life of a test, so what is missing can be counted.
export NO_REPAIR=repair_policy=fixed,repair_rate=1B/s,repair_max_rate=1B/s
