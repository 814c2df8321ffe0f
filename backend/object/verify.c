/* Checking whole fragments, for scrubs and liquidfsck. Nothing is decoded. */
#include "backend/object/fetch.h"
#include "util/mem.h"

/* Fewer bytes than this do not count as progress. */
#define PROGRESS_BYTES (64 * KIB)

struct verify_pass {
    struct fetch_owner owner;
    struct fetch *fetches;
    uint32_t count;
    uint16_t *good_symbols; /* by block */
};

static uint8_t *place(struct fetch_owner *owner, const struct fetch *fetch)
{
    struct verify_pass *pass = CONTAINER_OF(owner, struct verify_pass, owner);

    return owner->access->lease.data +
           (size_t)(fetch - pass->fetches) * owner->access->shape.symbol_bytes;
}

static void count_symbol(struct fetch_owner *owner, const struct fetch *fetch)
{
    CONTAINER_OF(owner, struct verify_pass, owner)->good_symbols[fetch->block]++;
}

static void start_all(struct verify_pass *pass, const struct slots *wanted)
{
    struct access *access = pass->owner.access;

    for (uint32_t slot = 0; slot < access->shape.code.n; slot++) {
        struct route route = { 0 };

        if (slots_has(wanted, slot))
            route = access->placement->source(access->placement, slot);
        if (route.quality == ROUTE_NONE)
            continue;
        fetch_prepare(&pass->fetches[pass->count], &pass->owner, slot, route, 0,
                      access->shape.blocks);
        fetch_start(&pass->fetches[pass->count++]);
    }
}

/* Returns what to say of the nodes that have not finished, or FRAGMENT_OK if nothing. */
static enum fragment_event await_all(struct verify_pass *pass)
{
    struct access *access = pass->owner.access;
    uint64_t progress_bytes = access->io->read_bytes;
    struct straggler_timer timer = { 0 };

    while (pass->owner.stops < pass->count && !cancelled(access->io->cancel)) {
        uint64_t ended = pass->owner.stops;
        int64_t waited_us = access_wait(access);
        bool progress =
            pass->owner.stops > ended || access->io->read_bytes >= progress_bytes + PROGRESS_BYTES;

        if (progress)
            progress_bytes = access->io->read_bytes;
        straggler_timer_advance(&timer, waited_us, progress);
        if (2 * ended >= pass->count && straggler_timer_expired(&timer))
            return FRAGMENT_SLOW;
        if (timer.quiet_us >= access->timeout_us)
            return FRAGMENT_SILENT;
        /* Waiting takes no bandwidth, and yielding during it would stretch the timeouts. */
        if (progress)
            access_yield(access);
    }
    return FRAGMENT_OK;
}

static void collect_results(struct verify_pass *pass, enum fragment_event for_unfinished,
                            struct verify_result *result)
{
    for (uint32_t i = 0; i < pass->count; i++) {
        struct fetch *fetch = &pass->fetches[i];

        if (fetch_is_live(fetch) && for_unfinished != FRAGMENT_OK)
            fetch_give_up(fetch, for_unfinished);
        fetch_stop(fetch);
        if (fetch->state == FETCH_DONE)
            slots_add(&result->sound, fetch->slot);
        else if (fetch->event == FRAGMENT_CORRUPT)
            slots_add(&result->corrupt, fetch->slot);
        else if (fetch->event == FRAGMENT_ABSENT)
            slots_add(&result->absent, fetch->slot);
        else if (fetch->state == FETCH_FAILED)
            slots_add(&result->failed, fetch->slot);
        if (fetch->event == FRAGMENT_REFUSED && fetch->request.refusal != REFUSAL_IO_ERROR)
            slots_add(&result->withheld, fetch->slot);
    }
    result->weakest_block = pass->count;
    for (uint64_t block = 0; block < pass->owner.access->shape.blocks; block++)
        result->weakest_block = MIN(result->weakest_block, pass->good_symbols[block]);
}

static int run_verify(struct access *access, const struct slots *wanted,
                      struct verify_result *result, struct error *err)
{
    struct verify_pass pass = {
        .owner = { .access = access, .place = place, .on_verified = count_symbol }
    };
    uint32_t most = MIN(slots_count(wanted), access->shape.code.n);
    struct demand demand = symbols_demand(&access->shape, most);
    int rc = access_begin(access, &demand, most, err);

    if (rc < 0)
        return rc;
    pass.fetches = xcalloc(most + 1, sizeof(*pass.fetches));
    pass.good_symbols = xcalloc(access->shape.blocks + 1, sizeof(*pass.good_symbols));
    start_all(&pass, wanted);
    collect_results(&pass, await_all(&pass), result);
    access_end(access);
    free(pass.good_symbols);
    free(pass.fetches);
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
    rc = run_verify(&access, wanted, result, err);
    access_close(&access);
    return rc;
}
