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
node_files() { find_live nodes -type f -printf '%p %s %T@\n' | sort; }
fragments() { find nodes -path '*/data/*' -type f | sort; }

# The same bytes for the same name, so that nothing need be kept to compare with.
stream() { # NAME SIZE
    head -c "$2" /dev/zero | openssl enc -aes-128-ctr -iv 0 -K "$(md5sum <<<"$1" | head -c 32)"
} 2>/dev/null

put_stream() { stream "$1" "$2" | dd of="mnt/$1" bs=1M iflag=fullblock conv=fsync status=none; }
has_stream() { stream "$1" "$2" | cmp - "mnt/$1"; }
