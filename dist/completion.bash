# shellcheck shell=bash
# Completion for the programs of liquidfs. Commands and options are read from --help.

_liquidfs_settings='@SETTINGS@'

# Offers the lines of standard input. Unlike `compgen -W`, it expands nothing in them.
_liquidfs_offer() {
    local word
    while IFS= read -r word; do
        [[ $word != "$cur"* ]] || COMPREPLY+=("$word")
    done
    [[ ${#COMPREPLY[@]} != 1 || ${COMPREPLY[0]} != *= ]] || compopt -o nospace 2>/dev/null
}

_liquidfs_words() { _liquidfs_offer < <(printf '%s\n' "$@"); }

_liquidfs_help() { "${words[0]}" --help 2>/dev/null; }

_liquidfs_options() { # [PATTERN]: those on the lines of the help that match
    _liquidfs_offer < <(
        _liquidfs_help | grep -E "${1:-.}" | grep -oE -- '--[a-z][a-z-]*' | sort -u
        printf '%s\n' --help --version
    )
}

_liquidfs_keys() { # SUFFIX [WORD]...
    local keys
    read -ra keys <<<"$_liquidfs_settings"
    _liquidfs_words "${keys[@]/%/$1}" "${@:2}"
}

# KEY=VALUE, or one of the WORDs. The shell replaces only what follows the "=".
_liquidfs_setting() { # [WORD]...
    local key=${cur%%=*}
    if [[ $cur != *=* ]]; then
        _liquidfs_keys '=' "$@"
        return
    fi
    cur=${cur#*=}
    case $key in
    compression) _liquidfs_words none zlib zstd ;;
    fsync) _liquidfs_words cluster local ;;
    log_level) _liquidfs_words debug error info warning ;;
    medium) _liquidfs_words hdd ssd ;;
    repair_policy) _liquidfs_words fixed regulated ;;
    size_classes) _liquidfs_words off on ;;
    *_file) _filedir ;;
    *_dir) _filedir -d ;;
    esac
}

_liquidfs_mount_options() {
    local earlier=${cur%"${cur##*,}"}
    cur=${cur##*,}
    [[ $cur != *=* ]] || earlier=
    _liquidfs_setting allow_other auto_unmount nodev noexec nosuid ro rw
    COMPREPLY=("${COMPREPLY[@]/#/"${earlier##*=}"}")
}

# Succeeds if the word before is an option that takes a value.
_liquidfs_value() {
    case ${words[0]##*/}:$prev in
    liquidfs:-o | liquidfs:--options) _liquidfs_mount_options ;;
    *:-o | *:--set) _liquidfs_setting ;;
    *:--code) _liquidfs_words raptorq reed-solomon ;;
    *:--policy) _liquidfs_words fixed reactive regulated ;;
    *:--chart) _liquidfs_words mttdl queue rate ;;
    liquidsim:--nodes) ;;
    *:--*-file | *:--nodes | *:--path | *:--plot | *:--tls-*) _filedir ;;
    *:--*) _liquidfs_help | grep -qE -- "(^ +|\[)${prev//[^a-z-]/} [A-Z][^ ]*(  |]|$)" || return ;;
    *) return 1 ;;
    esac
    return 0
}

_liquidfs_mounts() {
    local point
    _liquidfs_offer < <(findmnt -nr -t fuse.liquidfs -o TARGET | while read -r point; do
        printf '%b\n' "$point"
    done)
    compopt -o filenames 2>/dev/null
}

_liquidfs_ctl() {
    local i operands=() command
    for ((i = 1; i < cword; i++)); do
        [[ ${words[i]} == -* || ${words[i - 1]} =~ ^(-o|--k|--nodes|--key-file)$ ]] ||
            operands+=("${words[i]}")
    done
    command=${operands[0]:-}
    [[ $command != node ]] || command+=" ${operands[1]:-}"
    if [[ $cur == -* ]]; then
        _liquidfs_options "^  (${command//[^a-z ]/} |-)"
    elif [[ -z $command ]]; then
        _liquidfs_offer < <(_liquidfs_help | sed -nE 's/^  ([a-z]+) .*/\1/p' | sort -u)
    elif [[ $command == 'node ' ]]; then
        _liquidfs_offer < <(_liquidfs_help | sed -nE 's/^  node ([a-z]+) .*/\1/p' | sort -u)
    else
        case $command:${#operands[@]} in
        umount:*) _liquidfs_mounts ;;
        get:2) _liquidfs_keys '' ;;
        set:[!1]) _liquidfs_setting ;;
        info:* | rekey:2) _filedir ;;
        *) _filedir -d ;;
        esac
    fi
}

_liquidfs() {
    local cur prev words cword program=${1##*/}
    _init_completion -n =: || return
    _liquidfs_value && return
    if [[ $program == liquidctl ]]; then
        _liquidfs_ctl
    elif [[ $program == liquidsim && $cword == 1 && $cur != -* ]]; then
        _liquidfs_words plan run
    elif [[ $cur == -* || $program == liquidsim ]]; then
        _liquidfs_options
    else
        _filedir -d
    fi
}

complete -F _liquidfs liquidfs mkfs.liquidfs liquidctl liquidfsck liquidnode liquidsim
