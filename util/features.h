/* Features that change what a volume stores, so that a program without them would misread it.
 *
 * A volume has a feature from its first use on, for good: see meta_feature_use(). Only the names
 * are stored. liquidfs-format(5) lists them. */
#pragma once

#include "util/error.h"

#define FEATURE_NAME_MAX 64

enum feature {
    FEATURE_SNAPSHOTS, /* and birth times */
    FEATURE_WEIGHTS, /* the roster says what is to be survived, and a node may hold several slots */
    FEATURE_QUOTAS,
    FEATURE_FLAGS,
    FEATURE_SYNCS_TAG, /* in an address of the roster */
    FEATURE_COUNT,
};

/* All zeros is the empty set. */
struct features {
    bool has[FEATURE_COUNT];
};

const char *feature_name(enum feature feature);
size_t features_count(const struct features *features);

/* Adds a stored name, which is untrusted. -EPROTONOSUPPORT, with that name, if it is unknown. */
int features_add_name(struct features *features, const char *name, struct error *err);
