#include "backend/node/request.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "backend/transport/protocol.h"

bool target_parse(const char *url, struct request_path *out)
{
    size_t length = 0;

    if (url[0] != '/')
        return false;
    for (const char *at = url; *at; at++) {
        bool begins_name = length == 0 || out->path[length - 1] == '/';
        char byte = *at;

        if (byte == '%') {
            if (!isxdigit((uint8_t)at[1]) || !isxdigit((uint8_t)at[2]))
                return false;
            byte = (char)strtol((char[]){ at[1], at[2], '\0' }, NULL, 16);
            at += 2;
        }
        if (byte == '\0' || (byte == '.' && begins_name) || length + 1 == sizeof(out->path))
            return false;
        if (byte != '/' || !begins_name)
            out->path[length++] = byte;
    }
    out->is_directory = length == 0 || out->path[length - 1] == '/';
    out->path[length - (out->is_directory && length > 0)] = '\0';
    return true;
}

size_t target_keep_escapes(void *context, struct MHD_Connection *connection, char *text)
{
    (void)context;
    (void)connection;
    return strlen(text);
}

enum range_kind range_parse(const char *header, uint64_t file_bytes, uint64_t *offset,
                            uint64_t *bytes)
{
    uint64_t first = 0, last = INT64_MAX;
    bool has_first, has_last;

    *offset = 0;
    *bytes = file_bytes;
    if (!header || strncasecmp(header, "bytes=", 6) != 0)
        return RANGE_WHOLE;
    header += 6;
    has_first = protocol_number(&header, &first);
    if (*header++ != '-')
        return RANGE_WHOLE;
    has_last = protocol_number(&header, &last);
    if (*header != '\0' || (!has_first && !has_last) || last < first)
        return RANGE_WHOLE;
    if (!has_first) {
        first = file_bytes - MIN(last, file_bytes);
        last = INT64_MAX;
    }
    *bytes = 0;
    if (first >= file_bytes)
        return RANGE_BEYOND;
    *offset = first;
    *bytes = MIN(last, file_bytes - 1) - first + 1;
    return RANGE_PART;
}
