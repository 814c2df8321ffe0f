#include "meta/reservation.h"

#include "meta/internal.h"

#define NOTE_RESERVED "inodes.reserved"

int meta_inodes_reserve(struct meta *meta, uint32_t count)
{
    int64_t reserved;
    int rc;

    meta_lock(meta);
    rc = meta_number_get(meta, NOTE_RESERVED, &reserved);
    if (rc == 0) {
        meta->counters.next.ino += (uint32_t)reserved;
        meta->db.wrote = true;
        rc = meta_number_put(meta, NOTE_RESERVED, count);
    }
    return db_leave(meta, rc);
}

int meta_inodes_unreserve(struct meta *meta)
{
    return meta_note_put(meta, NOTE_RESERVED, NULL, 0);
}
