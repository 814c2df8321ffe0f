/* What every call shares: the lock, the check for room, and how a failure comes out. */
#include "meta/internal.h"
#include "util/local_disk.h"

/* Guesses at what a flush will need of the disk. The reserve covers their error. */
#define ROOM_PER_CHANGE_BYTES 512
#define ROOM_CREDIT 256

void meta_lock(struct meta *meta)
{
    mutex_lock(&meta->mutex);
}

void meta_unlock(struct meta *meta)
{
    mutex_unlock(&meta->mutex);
}

int db_leave(struct meta *meta, int rc)
{
    struct db *db = &meta->db;

    if (db->failure) {
        /* After some failures SQLite rolls the whole transaction back. */
        meta->broken |= db->wrote || meta->replaying || sqlite3_get_autocommit(db->handle);
        if (!meta->broken)
            db->failure = 0;
        rc = -EIO;
    }
    meta->unflushed += db->wrote;
    db->wrote = false;
    meta_unlock(meta);
    return rc;
}

void db_pause(struct meta *meta)
{
    if (meta->db.failure)
        return;
    db_leave(meta, 0);
    os_sleep_us(meta->os, 0);
    meta_lock(meta);
}

int db_need_room(struct meta *meta, size_t bytes)
{
    uint64_t cost = 1 + bytes / ROOM_PER_CHANGE_BYTES;
    uint64_t flush_bytes = MIN(meta->unflushed * ROOM_PER_CHANGE_BYTES, CACHE_BYTES);

    if (meta->scratch)
        return 0;
    if (meta->room_credit < cost) {
        if (!db_disk_has_room(meta->disk, ROOM_BASE_BYTES + flush_bytes))
            return -ENOSPC;
        meta->room_credit = ROOM_CREDIT;
    }
    meta->room_credit -= (unsigned)MIN(cost, meta->room_credit);
    return 0;
}

int db_need_room_for_history(struct meta *meta)
{
    return meta->counters.newest_snapshot ? db_need_room(meta, 0) : 0;
}

int meta_explain(struct meta *meta, int rc, struct error *err)
{
    if (rc >= 0)
        return rc;
    meta_lock(meta);
    if (rc == -EIO && meta->db.last_failure)
        db_explain(&meta->db, err);
    else if (rc == -ENOSPC)
        local_disk_format(err, ENOSPC, "add to", db_disk_path(meta->disk));
    else
        error_format_errno(err, -rc, "the volume's database refused a request");
    meta_unlock(meta);
    return rc;
}
