/* Keeps the numbers of new inodes within a durable reservation; see meta/reservation.h. */
#include "meta/reservation.h"
#include "staging/staging.h"
#include "volume/files/internal.h"

#define INODES_PER_FLUSH 32768

/* With room for the callers that were let through but have yet to take their number. */
#define RESERVED_INODES (2 * INODES_PER_FLUSH)

static int reserve_once(struct files *files)
{
    int rc = 0;

    mutex_lock(&files->lookup_mutex);
    if (!files->has_reservation)
        rc = meta_inodes_reserve(files->meta, RESERVED_INODES);
    files->has_reservation = rc == 0;
    mutex_unlock(&files->lookup_mutex);
    return rc;
}

int files_reserve_number(struct files *files)
{
    uint64_t turn = ++files->numbers_wanted;
    int rc;

    if (turn <= files->numbers_allowed)
        return 0;
    rc = reserve_once(files);
    if (rc == 0)
        rc = staging_flush(files->staging, NULL);
    if (rc == 0)
        files->numbers_allowed = turn + INODES_PER_FLUSH;
    return rc == 0 || rc == -ENOSPC ? rc : -EIO;
}

int files_release_numbers(struct files *files, struct error *err)
{
    int rc = 0;

    mutex_lock(&files->lookup_mutex);
    if (files->has_reservation)
        rc = meta_inodes_unreserve(files->meta);
    files->has_reservation = false;
    files->numbers_allowed = 0;
    mutex_unlock(&files->lookup_mutex);
    return files_explain(files, rc, err);
}
