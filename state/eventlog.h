/* What has happened to the volume, for `liquidctl events`. It stays in the state directory.
 *
 * Locking: any thread that may call meta/. */
#pragma once

#include "state/shared.h"

#define EVENTLOG_KEPT 2000

struct eventlog_entry {
    int64_t wall_ms;
    int level;  /* LOG_ERR, LOG_WARNING or LOG_INFO */
    char *kind; /* one word: liquidctl(1) lists them */
    char *text;
};

struct eventlog {
    struct eventlog_entry *entries; /* oldest first */
    size_t count, capacity;
};

/* An event is not kept if the state directory cannot take it. With the second, a mount logs it too.
 */
void eventlog_keep(struct shared_state *shared, int level, const char *kind, const char *text);
void eventlog_add(struct shared_state *shared, int level, const char *kind, const char *format, ...)
    PRINTF_LIKE(4, 5);

/* The newest `limit` entries. The caller frees them, after a failure too. */
int eventlog_read(struct shared_state *shared, size_t limit, struct eventlog *out);
void eventlog_free(struct eventlog *log);

/* Whether the state directory can take a note that the volume could do without. A change that
 * fails would stop the database. */
bool volume_takes_notes(struct shared_state *shared);
