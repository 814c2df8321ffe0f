#!/usr/bin/env bash
# Builds against the newest libcurl, libfuse, SQLite and OpenSSL, and runs the suites that lean on
# them with that build.
# sanitizers: none
# time limit: 60m
# shellcheck source=../support/world.sh
. "$(dirname "$0")/../support/world.sh"

conda_prefix libraries libcurl libfuse3 libsqlite openssl
LIBRARIES=$CONDA_DIR/libraries
NEWEST=build/newest

# The prefix has other libraries too, whose headers would hide Debian's. This shows only the four.
expose() { # PACKAGE LIBRARY HEADER
    local view=$ROOT/$NEWEST/libraries
    mkdir -p "$view/$1"
    ln -sf "$LIBRARIES/include/$3" "$view/$1/"
    printf 'Name: %s\nDescription:\nVersion: 0\nCflags: -I%s -I%s\nLibs: %s -Wl,-rpath,%s\n' "$1" \
        "$view/$1" "$view/$1/$1" "$LIBRARIES/lib/$2" "$LIBRARIES/lib" >"$view/$1.pc"
}

need_newest_build() {
    [[ -e $LIBRARIES/.complete ]] || skip "micromamba is not installed"
    expose libcurl libcurl.so curl
    expose fuse3 libfuse3.so fuse3
    expose sqlite3 libsqlite3.so sqlite3.h
    expose libcrypto libcrypto.so openssl
    PKG_CONFIG_PATH=$ROOT/$NEWEST/libraries env -u MAKEFLAGS -u MAKELEVEL \
        make -s -C "$ROOT" -j"$(nproc)" OUT=$NEWEST CFLAGS="${NEWEST_CFLAGS:--O1}" \
        test-programs >make.log 2>&1
}

passes() { # SUITE...
    local suite
    need_newest_build
    for suite; do
        BUILD=$ROOT/$NEWEST "$ROOT/tests/$suite.sh" >suite.out 2>&1 ||
            fail "$suite: $(grep -av '^ok' suite.out)"
    done
}

test_the_programs_use_them() {
    local library
    need_newest_build
    for library in curl fuse3 sqlite3 crypto; do
        ldd "$ROOT/$NEWEST/bin/liquidfs" | grep "lib$library\.so.* => $LIBRARIES/"
    done
}

test_units() {
    local unit
    need_newest_build
    for unit in "$ROOT"/tests/unit/{address,files,keys,meta-*,session,volume}.c; do
        (cd "$ROOT" && "$NEWEST/tests/unit/$(basename "$unit" .c)")
    done
}

test_libcurl() { passes system/{transports,node-kinds,s3} world/servers; }
test_libfuse() { passes system/{mount,posix,files,hosting}; }
test_sqlite() { passes system/{crash,state-disk}; }
test_openssl() { passes system/privacy; }

run_tests "$@"
