# shellcheck shell=bash
# Nodes, volumes and mounts for the system suites. Unless told otherwise, the server is called
# "nodes" and serves ./nodes, the volume is ./vol, and it is mounted on ./mnt.
# shellcheck source=harness.sh
. "$(dirname "${BASH_SOURCE[0]}")/harness.sh"

# serve [NAME [OPTION]...]: starts liquidnode over ./NAME, on the port that it had before if any.
serve() {
    local name=${1:-nodes} port=0
    [[ ! -e $WORK/$name.url ]] || port=$(sed 's/.*://' "$WORK/$name.url")
    mkdir -p "$WORK/$name"
    : >"$WORK/$name.log"
    spawn "$name" liquidnode --listen "127.0.0.1:$port" "${@:2}" "$WORK/$name"
    await note_url "$name"
}

note_url() { # NAME
    local line
    while read -r line; do
        [[ $line =~ https?://127.0.0.1:[0-9]+ ]] && echo "${BASH_REMATCH[0]}" >"$WORK/$1.url" && return
    done <"$WORK/$1.log"
    return 1
}

url() { echo "$(<"$WORK/${1:-nodes}.url")"; } # [NAME]

make_volume() { # NODE-COUNT [MKFS-OPTION]...
    pid_of nodes >/dev/null || serve
    mkfs.liquidfs "${@:2}" vol "$(url)/{0..$(($1 - 1))}" >mkfs.log
}

is_mounted() { # [MOUNTPOINT]
    local mounts
    read -rd '' mounts </proc/mounts || true
    [[ $mounts == *" $WORK/${1:-mnt} "* ]]
}

# mount_at VOLUME MOUNTPOINT [OPTION]...: the daemon is a spawned process named like the mount.
mount_at() {
    need_fuse
    mkdir "$WORK/$2" 2>/dev/null || true
    spawn "$2" liquidfs -f "${@:3}" "$1" "$WORK/$2"
    await answers_or_ended "$2"
    pid_of "$2" >/dev/null || fail "the daemon ended: $(<"$WORK/$2.log")"
}

answers_or_ended() { ended "$1" || { is_mounted "$1" && [[ $(stat -fc %T "$WORK/$1") == fuse* ]]; }; }
mount_volume() { mount_at vol mnt "$@"; } # [OPTION]...

unmount() { # [MOUNTPOINT]
    liquidctl umount "$WORK/${1:-mnt}"
    await ended "${1:-mnt}"
}

# Ends the daemon as a crash would, and clears its dead mount away.
drop_mount() {
    stop mnt
    umount -l mnt 2>/dev/null || fusermount3 -uz mnt
}

# Afterwards every byte must come from the nodes.
remount() { # [OPTION]...
    unmount mnt
    mount_volume "$@"
}

object_of() { liquidctl info --json "$1" | jq -r '.objects[0].name'; } # FILE
nothing_is_staged() { [[ -z $(ls -A vol/staging) ]]; }

status() { liquidctl status --json "${2:-vol}" | jq -r "$1"; }            # JQ-FILTER [TARGET]
status_is() { liquidctl status --json "${2:-vol}" | jq -e "if $1 then true else ., false end"; }
