# shellcheck shell=bash
# For the suites of tests/world, which use programs that Debian 12 lacks. A suite begins like this:
#
#     conda_install rclone
#     loopback_only "$@"
# shellcheck source=servers.sh
. "$(dirname "${BASH_SOURCE[0]}")/servers.sh"

CONDA_DIR=${CONDA_DIR:-$ROOT/build/conda}

# conda_prefix NAME PACKAGE...: installs the newest versions from conda-forge in $CONDA_DIR/NAME,
# once. Without micromamba it installs nothing, and the tests that need them are skipped.
conda_prefix() {
    local prefix=$CONDA_DIR/$1
    [[ ! -e $prefix/.complete ]] && command -v micromamba >/dev/null || return 0
    mkdir -p "$CONDA_DIR"
    flock "$CONDA_DIR" micromamba create -qy -p "$prefix" --override-channels -c conda-forge "${@:2}" >&2 ||
        fail "cannot install ${*:2}"
    touch "$prefix/.complete"
}

# conda_install PACKAGE [PROGRAM]: puts that one program on PATH, by default the package's namesake.
conda_install() {
    local program=${2:-$1}
    conda_prefix "$1" "$1"
    [[ -e $CONDA_DIR/$1/bin/$program ]] || return 0
    mkdir -p "$CONDA_DIR/$1/on-path"
    ln -sf "../bin/$program" "$CONDA_DIR/$1/on-path/"
    PATH=$CONDA_DIR/$1/on-path:$PATH
}

# As root, starts the suite again in a network namespace that has only loopback. So no server can
# look for updates, and no client can fall back to a public endpoint.
loopback_only() { # SUITE-ARGUMENT...
    if [[ -n ${LOOPBACK_ONLY:-} ]]; then
        ip link set lo up
    elif unshare --net true 2>/dev/null; then
        LOOPBACK_ONLY=1 exec unshare --net "$0" "$@"
    fi
}
