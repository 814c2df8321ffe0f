/* Why a node that answers does not do as it is asked. Each cause has a remedy of its own. */
#pragma once

#include "util/base.h"

/* These values are stored. */
enum refusal {
    REFUSAL_NONE,
    REFUSAL_FULL,
    REFUSAL_NO_INODES,
    REFUSAL_READ_ONLY,
    REFUSAL_DENIED,
    REFUSAL_ARCHIVED,    /* an S3 key is in a storage class that cannot be read directly */
    REFUSAL_UNAVAILABLE, /* the server is out of service, or something else answers in its place */
    REFUSAL_IO_ERROR,
    REFUSAL_COUNT,
};

/* One word, as JSON and liquidnode's headers spell it. An unknown word gives REFUSAL_NONE. */
const char *refusal_name(enum refusal refusal);
enum refusal refusal_by_name(const char *name);

/* For people. */
const char *refusal_words(enum refusal refusal);

/* What a negative errno value means, from a disk or from a request. */
enum refusal refusal_of_error(int rc);

/* Whether deleting files is the remedy. */
static inline bool refusal_is_for_room(enum refusal refusal)
{
    return refusal == REFUSAL_FULL || refusal == REFUSAL_NO_INODES;
}
