/* The user of a mount, who changes the tree and reads it back. Each step is checked against the
 * model. All of this runs in the daemon's process. */
#pragma once

#include "tests/simulation/site.h"

/* Finds out which version the mount shows. Returns false if its database has failed. */
bool workload_begin(struct site *site, struct mount *mount);

/* Returns when the daemon is to stop. */
void workload_run(struct site *site);

/* Once world.ending is set, waits for the end of the user's last step. */
void workload_await_rest(const struct site *site);

/* The rest are for a site whose user rests, and may be called from outside. */

enum scrutiny_of_reads {
    READS_MAY_FAIL,  /* while there is trouble, or with a cause in fragments.h */
    READS_ARE_FINAL, /* all is back in place, and this is the writer: only true losses count */
    READS_MUST_WORK,
};

/* Returns how many files could not be read. With `remove`, it deletes those. */
size_t workload_read_all(struct site *site, enum scrutiny_of_reads scrutiny, bool remove);

/* Makes some changes, which must succeed. */
void workload_change(struct site *site, size_t changes);
