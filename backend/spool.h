/* An append-only local file with checksums: an object before it is on the nodes.
 *
 * Appending never rewrites a byte, so a power cut cannot harm what was synced. The checksum of the
 * unfinished last frame is in the mark, which the owner keeps elsewhere.
 *
 * Locking: one thread at a time appends; any may read, sync or take the mark meanwhile. */
#pragma once

#include "util/error.h"
#include "util/os.h"

struct spool;

struct spool_mark {
    uint64_t size;
    uint64_t tail_checksum;
};

/* `seed` binds the checksums to one object, so that a swapped file is noticed. The file must
 * not exist; the first spool_sync() makes its name durable too. */
int spool_create(struct os *os, const char *path, uint64_t seed, struct spool **out,
                 struct error *err);

/* The same in a file without a name, which is gone once closed. */
int spool_create_temporary(struct os *os, const char *dir, struct spool **out, struct error *err);

/* For reading what was there at `mark`. */
int spool_open(struct os *os, const char *path, uint64_t seed, const struct spool_mark *mark,
               struct spool **out, struct error *err);
void spool_close(struct spool *spool);

/* All or nothing: after a failure such as -ENOSPC the spool is as before. */
int spool_append(struct spool *spool, const void *data, size_t bytes, struct error *err);

/* Makes durable all that had been appended when it was called. A failure is permanent. */
int spool_sync(struct spool *spool, struct error *err);
struct spool_mark spool_mark(struct spool *spool);

/* Damage gives -EBADMSG. */
int spool_read(struct spool *spool, uint64_t offset, void *out, size_t bytes, struct error *err);
