/* The canonical form of a node's location. The caller frees each result. */
#pragma once

#include "util/error.h"

#define ADDRESS_VALUE_MAX 1024 /* bytes of a location, or of a tag's value */

enum address_kind {
    ADDRESS_HTTP, /* https too */
    ADDRESS_S3,
    ADDRESS_DIRECTORY,
};

/* Whether a node syncs an upload before it answers. */
enum address_syncs {
    SYNCS_AS_SHOWN, /* by its answers */
    SYNCS_YES,
    SYNCS_NO,
};

/* With `bare_names`, "disk1" is a directory like "./disk1". */
int location_parse(const char *word, bool bare_names, enum address_kind *kind, char **out,
                   struct error *err);
int location_of_url(const char *text, char **out, struct error *err);
int location_of_path(const char *text, char **out, struct error *err);

/* Frees and refuses a value that is too long. */
int location_check_length(char **value, struct error *err);
