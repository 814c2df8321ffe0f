#include "backend/refusal.h"

#include <errno.h>
#include <string.h>

static const struct {
    const char *name, *words;
} refusals[REFUSAL_COUNT] = {
    [REFUSAL_NONE] = { "none", "" },
    [REFUSAL_FULL] = { "full", "the disk is full" },
    [REFUSAL_NO_INODES] = { "out-of-inodes", "the disk is out of inodes" },
    [REFUSAL_READ_ONLY] = { "read-only", "the disk is read-only" },
    [REFUSAL_DENIED] = { "permission-denied", "permission denied" },
    [REFUSAL_ARCHIVED] = { "archived", "the keys are archived" },
    [REFUSAL_UNAVAILABLE] = { "unavailable", "the server is out of service" },
    [REFUSAL_IO_ERROR] = { "io-error", "I/O error" },
};

const char *refusal_name(enum refusal refusal)
{
    return refusals[refusal].name;
}

enum refusal refusal_by_name(const char *name)
{
    for (enum refusal refusal = REFUSAL_NONE; refusal < REFUSAL_COUNT; refusal++)
        if (strcmp(name, refusals[refusal].name) == 0)
            return refusal;
    return REFUSAL_NONE;
}

const char *refusal_words(enum refusal refusal)
{
    return refusals[refusal].words;
}

enum refusal refusal_of_error(int rc)
{
    switch (-rc) {
    case ENOSPC:
    case EDQUOT:
        return REFUSAL_FULL;
    case EROFS:
        return REFUSAL_READ_ONLY;
    case EACCES:
    case EPERM:
        return REFUSAL_DENIED;
    case EPROTO:
    case EMFILE:
    case ENFILE:
    case ENOMEM:
        return REFUSAL_UNAVAILABLE;
    case EIO:
        return REFUSAL_IO_ERROR;
    default:
        return REFUSAL_NONE;
    }
}
