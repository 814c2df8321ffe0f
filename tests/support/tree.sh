# shellcheck shell=bash
# Trees for the system suites, after harness.sh.

many_files() { # DIR COUNT SIZE: named 0000 and up
    mkdir -p "$1"
    random_file "$WORK/.pool" $(($2 * $(numfmt --from=iec "$3"))) "$1 $*"
    split -b "$3" -a 4 -d "$WORK/.pool" "$1/"
    rm "$WORK/.pool"
}

# All that a copy of DIR must keep: names, attributes, links and content.
manifest() ( # DIR
    cd "$1" || exit 1
    find . -printf '%p %y %m %U:%G %T@ %n %l' \( -type f -printf ' %s %b\0' -o -printf '\0' \) |
        sort -z | tr '\0' '\n'
    find . -type f -print0 | sort -z | xargs -0r md5sum
    find . -print0 | sort -z | xargs -0 getfattr -hd -e hex
)

# What the nodes hold, to tell whether anything has changed there.
node_files() { find "${@:-nodes}" -type f -printf '%p %s %T@\n' | sort; }                # [DIR]...
raw_bytes() { find "${@:-nodes}" -type f -printf '%s\n' | awk '{ n += $1 } END { print n + 0 }'; }
