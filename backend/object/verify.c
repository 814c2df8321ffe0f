/* Checking whole fragments, for scrubs and liquidfsck. Nothing is decoded. */
#include "backend/object/fetch.h"
#include "util/mem.h"

/* Less than this between two looks does not count as getting on. */
#define PROGRESS_BYTES (64 * KIB)

struct audit {
    struct portion_owner owner;
    struct portion *portions;
    uint32_t count;
    uint16_t *good_symbols; /* by block */
};

static uint8_t *place(struct portion_owner *owner, const struct portion *portion)
{
    struct audit *audit = CONTAINER_OF(owner, struct audit, owner);

    return owner->access->lease.data +
           (size_t)(portion - audit->portions) * owner->access->shape.symbol_bytes;
}

static void count_symbol(struct portion_owner *owner, const struct portion *portion)
{
    CONTAINER_OF(owner, struct audit, owner)->good_symbols[portion->block]++;
}

static void start_all(struct audit *audit, const struct slots *wanted)
{
    struct access *access = audit->owner.access;

    for (uint32_t slot = 0; slot < access->shape.code.n; slot++) {
        struct route route = { 0 };

        if (slots_has(wanted, slot))
            route = access->placement->source(access->placement, slot);
        if (route.quality == ROUTE_NONE)
            continue;
        portion_prepare(&audit->portions[audit->count], &audit->owner, slot, route, 0,
                        access->shape.blocks);
        portion_start(&audit->portions[audit->count++]);
    }
}

/* Returns what to say of the nodes that have not finished, or FRAGMENT_OK if nothing. */
static enum fragment_event await_all(struct audit *audit)
{
    struct access *access = audit->owner.access;
    uint64_t milestone = access->io->read_bytes;
    struct vigil vigil = { 0 };

    while (audit->owner.rests < audit->count && !cancelled(access->io->cancel)) {
        uint64_t ended = audit->owner.rests;
        int64_t waited_us = access_wait(access);
        bool progress =
            audit->owner.rests > ended || access->io->read_bytes >= milestone + PROGRESS_BYTES;

        if (progress)
            milestone = access->io->read_bytes;
        vigil_pass(&vigil, waited_us, progress);
        if (2 * ended >= audit->count && vigil_is_over(&vigil))
            return FRAGMENT_SLOW;
        if (vigil.quiet_us >= access->timeout_us)
            return FRAGMENT_SILENT;
        /* Mere waiting is in nobody's way, and rests would drag out its limits. */
        if (progress)
            access_rest(access);
    }
    return FRAGMENT_OK;
}

static void sum_up(struct audit *audit, enum fragment_event for_the_rest,
                   struct verify_result *result)
{
    for (uint32_t i = 0; i < audit->count; i++) {
        struct portion *portion = &audit->portions[i];

        if (portion_is_live(portion) && for_the_rest != FRAGMENT_OK)
            portion_give_up(portion, for_the_rest);
        portion_stop(portion);
        if (portion->state == PORTION_DONE)
            slots_add(&result->sound, portion->slot);
        else if (portion->event == FRAGMENT_CORRUPT)
            slots_add(&result->corrupt, portion->slot);
        else if (portion->event == FRAGMENT_ABSENT)
            slots_add(&result->absent, portion->slot);
        else if (portion->state == PORTION_FAILED)
            slots_add(&result->failed, portion->slot);
        if (portion->event == FRAGMENT_REFUSED && portion->request.refusal != REFUSAL_IO_ERROR)
            slots_add(&result->withheld, portion->slot);
    }
    result->weakest_block = audit->count;
    for (uint64_t block = 0; block < audit->owner.access->shape.blocks; block++)
        result->weakest_block = MIN(result->weakest_block, audit->good_symbols[block]);
}

static int run_audit(struct access *access, const struct slots *wanted,
                     struct verify_result *result, struct error *err)
{
    struct audit audit = { .owner = { .access = access, .place = place, .audit = count_symbol } };
    uint32_t most = MIN(slots_count(wanted), access->shape.code.n);
    struct demand demand = { .least_bytes = most * access->shape.symbol_bytes,
                             .most_bytes = most * access->shape.symbol_bytes,
                             .width = access->shape.code.n };
    int rc = access_begin(access, &demand, most, err);

    if (rc < 0)
        return rc;
    audit.portions = xcalloc(most + 1, sizeof(*audit.portions));
    audit.good_symbols = xcalloc(access->shape.blocks + 1, sizeof(*audit.good_symbols));
    start_all(&audit, wanted);
    sum_up(&audit, await_all(&audit), result);
    access_end(access);
    free(audit.good_symbols);
    free(audit.portions);
    return access_check(access, err);
}

int object_verify(struct store *store, struct placement *placement, const struct object *object,
                  const struct slots *wanted, struct verify_result *result, struct object_io *io,
                  struct error *err)
{
    struct access access;
    int rc = access_open(&access, store, placement, object, io, err);

    *result = (struct verify_result){ 0 };
    if (rc < 0)
        return rc;
    rc = run_audit(&access, wanted, result, err);
    access_close(&access);
    return rc;
}
