/* The parts of a request that liquidnode parses itself. */
#pragma once

#include <limits.h>

#include "util/base.h"

struct request_path {
    char path[PATH_MAX]; /* decoded, with no slash at either end */
    bool is_directory;   /* it ended with a slash */
};

/* Returns false for a bad escape, a NUL, or a name that begins with a dot. */
bool target_parse(const char *url, struct request_path *out);

/* For MHD_OPTION_UNESCAPE_CALLBACK. Decoded there, a %00 would silently cut the path short. */
struct MHD_Connection;
size_t target_keep_escapes(void *context, struct MHD_Connection *connection, char *text);

enum range_kind {
    RANGE_WHOLE, /* there is none, or one of a kind that may be ignored */
    RANGE_PART,
    RANGE_BEYOND,
};

/* `header` may be NULL. Sets the bytes to send, which lie within the file. */
enum range_kind range_parse(const char *header, uint64_t file_bytes, uint64_t *offset,
                            uint64_t *bytes);
