#include "util/features.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "util/text.h"

static const char *const names[] = {
    [FEATURE_SNAPSHOTS] = "snapshots", [FEATURE_WEIGHTS] = "weights",
    [FEATURE_QUOTAS] = "quotas",       [FEATURE_FLAGS] = "flags",
    [FEATURE_SYNCS_TAG] = "syncs-tag",
};

static_assert(ARRAY_COUNT(names) == FEATURE_COUNT, "each feature has a name");

const char *feature_name(enum feature feature)
{
    return names[feature];
}

size_t features_count(const struct features *features)
{
    size_t count = 0;

    for (size_t i = 0; i < FEATURE_COUNT; i++)
        count += features->has[i];
    return count;
}

int features_add_name(struct features *features, const char *name, struct error *err)
{
    char *shown;
    int rc;

    for (size_t i = 0; i < FEATURE_COUNT; i++) {
        if (strcmp(name, names[i]) == 0) {
            features->has[i] = true;
            return 0;
        }
    }
    shown = text_printable(name, strlen(name));
    rc = error_set(err, -EPROTONOSUPPORT,
                   "the volume uses the feature '%s', which this liquidfs lacks; use a newer "
                   "liquidfs",
                   shown);
    free(shown);
    return rc;
}
