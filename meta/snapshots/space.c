/* What deleting snapshots would free. Each snapshot is put in a set, and a byte counts for a set if
 * everything that refers to it belongs to that set alone. So clones are counted exactly. */
#include "meta/snapshots.h"
#include "meta/snapshots/history.h"

#define SHARED SIZE_MAX       /* with the live tree, or by several sets */
#define UNSEEN (SIZE_MAX - 1) /* it only waits to be pruned */

struct census {
    const struct snapshot *snapshots;
    size_t count;
    size_t *set;     /* of each snapshot */
    size_t *run_end; /* for each, the next snapshot that is in another set */
    uint64_t *bytes; /* of each set */
};

/* The references to an object that were met so far, in the order of their starts. */
struct coverage {
    uint64_t at;         /* all before this has been counted */
    size_t set;          /* of the reference that reaches furthest */
    uint64_t end;        /* of that reference */
    uint64_t others_end; /* the furthest that any other set reaches */
};

static size_t first_after(const struct census *census, uint64_t time)
{
    size_t low = 0, high = census->count;

    while (low < high) {
        size_t middle = low + (high - low) / 2;

        if (census->snapshots[middle].id > time)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

static size_t set_of(const struct census *census, uint64_t born, uint64_t died)
{
    size_t first = first_after(census, born), end = first_after(census, died);

    if (first >= end)
        return UNSEEN;
    return end <= census->run_end[first] ? census->set[first] : SHARED;
}

static void count_until(struct census *census, struct coverage *coverage, uint64_t until)
{
    uint64_t start = MAX(coverage->at, coverage->others_end), end = MIN(coverage->end, until);

    if (start < end && coverage->set != SHARED)
        census->bytes[coverage->set] += end - start;
    coverage->at = until;
}

static void cover(struct coverage *coverage, size_t set, uint64_t end)
{
    if (set != coverage->set)
        coverage->others_end = MAX(coverage->others_end, MIN(end, coverage->end));
    if (end > coverage->end) {
        coverage->set = set;
        coverage->end = end;
    }
}

static void count_object(struct meta *meta, struct census *census, uint64_t object)
{
    struct coverage coverage = { .set = SHARED };
    struct db_rows rows;

    db_usage_apply_pending(meta);
    rows = db_query(&meta->db,
                    "SELECT object_start, object_start + length, born, died FROM old_extent "
                    "WHERE object = ?1 UNION ALL "
                    "SELECT start, stop, 0, 0 FROM usage WHERE object = ?1 AND extents > old "
                    "ORDER BY 1",
                    INT(object));
    while (db_next(&rows)) {
        uint64_t died = db_u64(&rows, 3);
        size_t set = died ? set_of(census, db_u64(&rows, 2), died) : SHARED;

        count_until(census, &coverage, db_u64(&rows, 0));
        if (set != UNSEEN)
            cover(&coverage, set, db_u64(&rows, 1));
    }
    db_done(&rows);
    count_until(census, &coverage, UINT64_MAX);
}

/* Frees the sets. */
static int take_census(struct meta *meta, struct census *census)
{
    census->run_end = xcalloc(census->count, sizeof(*census->run_end));
    for (size_t i = census->count; i-- > 0;) {
        bool run_goes_on = i + 1 < census->count && census->set[i + 1] == census->set[i];

        census->run_end[i] = run_goes_on ? census->run_end[i + 1] : i + 1;
    }
    meta_lock(meta);
    for (uint64_t object = 0;
         (object =
              db_number(&meta->db, "SELECT object FROM old_extent WHERE object > ? ORDER BY object",
                        INT(object)));) {
        count_object(meta, census, object);
        db_pause(meta);
    }
    free(census->run_end);
    free(census->set);
    return db_leave(meta, 0);
}

int meta_snapshots_unique_bytes(struct meta *meta, const struct snapshot *all, size_t count,
                                uint64_t *bytes)
{
    struct census census = { all, count, xcalloc(count, sizeof(size_t)), .bytes = bytes };

    for (size_t i = 0; i < count; i++) {
        census.set[i] = i;
        bytes[i] = 0;
    }
    return take_census(meta, &census);
}

int meta_snapshots_freed_bytes(struct meta *meta, const struct snapshot *all, size_t count,
                               const bool *chosen, uint64_t *bytes)
{
    struct census census = { all, count, xcalloc(count, sizeof(size_t)), .bytes = bytes };

    for (size_t i = 0; i < count; i++)
        census.set[i] = chosen[i] ? 0 : SHARED;
    *bytes = 0;
    return take_census(meta, &census);
}
