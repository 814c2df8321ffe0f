#!/usr/bin/env bash
# Each rule of tests/lint-layout can fail.
# shellcheck source=../support/harness.sh
. "$(dirname "$0")/../support/harness.sh"

lint() { "$ROOT/tests/lint-layout" objects util meta backend cluster; }

# A small tree that keeps the rules.
make_tree() {
    mkdir -p util meta backend cluster/fence objects/cluster
    echo 'struct thing {' >util/a.h
    echo '#include "util/a.h"' >util/b.h
    echo '#include "util/b.h"' | tee meta/internal.h backend/object.h >cluster/internal.h
    echo 'void meta_lock(void);' >meta/meta.h
    echo '#include "cluster/internal.h"' >cluster/fence/fence.h
    compile 'int nothing;'
    lint
}

compile() { # SOURCE
    echo "$1" >cluster/probe.c
    cc -c -o objects/cluster/probe.o cluster/probe.c
}

finds() { # FILE LINE FINDING
    make_tree
    echo "$2" >>"$1"
    expect 1 "$3" lint
}

test_a_later_folder() { finds util/a.c '#include "meta/meta.h"' 'util/a.c: .* from a later folder'; }
test_a_stranger() { finds backend/object.h '#include "meta/meta.h"' 'may use only: util codec'; }
test_a_circle() { finds util/a.c '#include "util/b.h"' 'in a circle:.*util/b'; }
test_a_private_header() { finds cluster/x.h '#include "meta/internal.h"' 'x.h: .* is private'; }
test_metas_lock() { finds cluster/x.h 'meta_lock(meta);' "x.h:1: uses meta's lock"; }
test_a_type_name_twice() { finds meta/meta.h 'struct thing {' 'thing is also a type in'; }
test_a_source_that_was_not_built() { finds meta/new.c '' 'meta/new.c: has no object'; }

test_a_system_call() {
    make_tree
    compile 'int fsync(int); int flush(void) { return fsync(0); }'
    expect 1 'probe.c: calls fsync itself' lint
}

run_tests "$@"
