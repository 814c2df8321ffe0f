# shellcheck shell=bash
# describe DIR: everything about a tree that a volume must keep, as text.
describe() (
    cd "$1" || exit 1
    find . -printf '%p %y %m %U:%G links=%n inode=%i size=%s blocks=%b %T@ %l\n' | sort | cat -v
    find . -type f -print0 | sort -z | xargs -0 md5sum | cat -v
    find . ! -type l -print0 | sort -z | xargs -0 getfattr -d -e hex | cat -v
)

describe_snapshots() { # MOUNTPOINT
    local snapshot
    for snapshot in "$1"/.snapshots/*; do
        echo "${snapshot##*/}:"
        describe "$snapshot"
    done
}
