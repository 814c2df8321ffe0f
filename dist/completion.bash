# shellcheck shell=bash
# Completion for the programs of liquidfs. Commands, options and settings are read from their help.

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

# Prints KEY=FORM for each setting. The liquidctl beside the program knows them.
_liquidfs_settings() {
    "${words[0]%"${words[0]##*/}"}liquidctl" help settings 2>/dev/null | sed -n 's/^  //p'
}

_liquidfs_keys() { # SUFFIX [WORD]...
    _liquidfs_offer < <(
        _liquidfs_settings | sed "s/=.*/$1/"
        (($# == 1)) || printf '%s\n' "${@:2}"
    )
}

# KEY=VALUE, or one of the WORDs. The shell replaces only what follows the "=".
_liquidfs_setting() { # [WORD]...
    local key=${cur%%=*} form
    if [[ $cur != *=* ]]; then
        _liquidfs_keys '=' "$@"
        return
    fi
    cur=${cur#*=}
    form=$(_liquidfs_settings | sed -n "s/^${key//[^a-z_]/}=//p")
    case $key=$form in
    *'|'*) _liquidfs_offer <<<"${form//|/$'\n'}" ;;
    *_dir=*) _filedir -d ;;
    *=PATH) _filedir ;;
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

# The words that can follow these, in the names of commands.
_liquidfs_commands() { # [WORD]
    _liquidfs_help | sed -nE "s/^  ${1:+${1//[^a-z]/} }([a-z]+) .*/\1/p" | sort -u
}

# KEY... or KEY=VALUE..., which need no TARGET before them.
_liquidfs_ctl_setting() { # COMMAND OPERAND-COUNT
    if [[ $1 == get ]]; then _liquidfs_keys ''; else _liquidfs_setting; fi
    (($2 > 0 || ${#COMPREPLY[@]} > 0)) || _filedir -d
}

_liquidfs_ctl() {
    local i operands=() command following
    for ((i = 1; i < cword; i++)); do
        [[ ${words[i]} == -* || ${words[i - 1]} =~ ^(-o|--k|--nodes|--key-file|--survive.*)$ ]] ||
            operands+=("${words[i]}")
    done
    [[ ${operands[0]:-} != help ]] || operands=("${operands[@]:1}")
    command=${operands[0]:-}
    following=$(_liquidfs_commands "$command")
    [[ -z $following || ${#operands[@]} -lt 2 ]] || command+=" ${operands[1]}" following=
    if [[ $cur == -* ]]; then
        _liquidfs_options "^  (${command//[^a-z ]/} |-)"
    elif [[ -n $following ]]; then
        _liquidfs_offer <<<"$following"
        [[ -n $command ]] || _liquidfs_words "$([[ $prev == help ]] && echo settings || echo help)"
    else
        case $command:${#operands[@]} in
        umount:*) _liquidfs_mounts ;;
        get:[12] | set:*) _liquidfs_ctl_setting "$command" $((${#operands[@]} - 1)) ;;
        info:* | rekey:*) _filedir ;;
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
