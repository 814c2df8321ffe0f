/* Quotas on the root and on the directories of the model. The limits are taken from the volume, and
 * all that is used must be what the model has. These run in the product's process. */
#pragma once

#include "meta/quotas.h"
#include "tests/simulation/changes.h"

/* By the directory's path, and last the root's. A `dir` of 0 is none. */
struct quota_table {
    struct quota of[DIRECTORIES + 1];
};

/* Returns false if the database has failed. */
bool quotas_take(struct site *site, struct mount *mount, const struct version *version,
                 struct quota_table *out);
void quotas_require_exact(const struct site *site, const struct version *version,
                          const struct quota_table *quotas);

/* Requires that the quotas refused the change if and only if they had to. Returns whether they did.
 */
bool quotas_check_answer(const struct change *change, const struct quota_table *quotas, int rc);

/* Sets or removes one, often close to what is used. */
void quotas_change(struct site *site, struct mount *mount);
