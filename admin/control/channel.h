/* The control socket's protocol: one JSON object per line. The client sends one request; the
 * daemon answers with any number of {"progress"} lines and then {"reply"}, which has "error" and
 * "code" beside it after a failure. A client that hangs up cancels its command. */
#pragma once

#include <jansson.h>

#include "util/error.h"
#include "util/wire.h"

#define CHANNEL_REQUEST_MAX_BYTES (16 * MIB)

struct channel {
    int fd;
    struct buffer unread;
};

/* Each returns a descriptor or a negative errno value. `dir` is VOLUME, at a path of any length.
 * Only the holder of VOLUME's lock may listen. */
int channel_listen(const char *dir);
int channel_connect(const char *dir);
void channel_unlink(const char *dir);

/* Takes the reference to `message`. */
int channel_send(struct channel *channel, json_t *message);

/* -ECONNRESET at the end of the stream; -EBADMSG for what is too long or is no JSON object. */
int channel_receive(struct channel *channel, size_t max_bytes, json_t **out);
void channel_close(struct channel *channel);
