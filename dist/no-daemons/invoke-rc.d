#!/usr/bin/env bash
# Stands in for the commands through which Debian's packages start and enable services, while
# install-deps runs. Nothing is started or stopped, and the services of NEW_PACKAGES end up as if
# an administrator had disabled them. Unlike a policy-rc.d, this leaves nothing to undo.
set -eu
command=${0##*/}
PATH=${PATH#*:}

case $command in
invoke-rc.d | deb-systemd-invoke) exit 0 ;;
esac
[[ " $NEW_PACKAGES " == *" ${DPKG_MAINTSCRIPT_PACKAGE:-?} "* ]] || exec "$command" "$@"

"$command" "$@"
if [[ $command == update-rc.d && ${2:-} == defaults ]]; then
    update-rc.d "$1" disable
elif [[ $command == deb-systemd-helper && " $* " == *" enable "* ]]; then
    deb-systemd-helper "${@/#enable/disable}"
fi
