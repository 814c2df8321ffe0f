#include "backend/object/fetch.h"

#include "util/os.h"

static void report(struct fetch *fetch, enum fragment_event event, const char *reason)
{
    int64_t latency_us = fetch->latency_us;

    fetch->event = event;
    fetch->owner->stops++;
    access_report(fetch->owner->access, fetch->slot, &fetch->route, event, fetch->request.refusal,
                  latency_us > 0 ? latency_us
                                 : access_clock_us(fetch->owner->access) - fetch->started_us,
                  reason);
}

static void mark_corrupt(struct fetch *fetch, const char *corruption)
{
    fetch->state = FETCH_CORRUPT;
    report(fetch, FRAGMENT_CORRUPT, corruption);
}

static size_t take_header(struct fetch *fetch, const uint8_t *data, size_t bytes)
{
    uint8_t expected[FRAGMENT_HEADER_BYTES];

    bytes = MIN(bytes, sizeof(expected) - fetch->offset);
    sealer_header(&fetch->owner->access->sealer, fetch->slot, expected);
    if (memcmp(data, expected + fetch->offset, bytes) != 0)
        fetch->corruption = "the fragment's header is wrong";
    return bytes;
}

static void check_symbol(struct fetch *fetch, uint8_t *symbol)
{
    static const char corruption[] = "a symbol does not match its tag";
    struct fetch_owner *owner = fetch->owner;
    bool good = sealer_open(&owner->access->sealer, fetch->slot, fetch->block, symbol, fetch->tag);

    if (!good && !owner->on_verified)
        mark_corrupt(fetch, corruption);
    else if (!good)
        fetch->corruption = corruption;
    else if (owner->on_verified)
        owner->on_verified(owner, fetch);
}

/* Takes bytes of one symbol and its tag, and returns how many. */
static size_t take_symbol(struct fetch *fetch, const uint8_t *data, size_t bytes)
{
    struct fetch_owner *owner = fetch->owner;
    const struct object_shape *shape = &owner->access->shape;
    size_t at = fetch->offset - shape_offset(shape, fetch->block);
    size_t left = shape->symbol_bytes + TAG_BYTES - at;

    bytes = MIN(bytes, left);
    if (fetch->block >= owner->first_wanted) {
        uint8_t *symbol = owner->place(owner, fetch);
        size_t body_bytes = left > TAG_BYTES ? MIN(bytes, left - TAG_BYTES) : 0;

        if (!symbol) {
            fetch->state = FETCH_PAUSED;
            owner->stops++;
            return 0;
        }
        if (body_bytes > 0)
            memcpy(symbol + at, data, body_bytes);
        if (bytes > body_bytes)
            memcpy(fetch->tag + (at + body_bytes - shape->symbol_bytes), data + body_bytes,
                   bytes - body_bytes);
        if (bytes == left)
            check_symbol(fetch, symbol);
    }
    if (bytes == left && fetch->state == FETCH_RUNNING)
        fetch->block++;
    return bytes;
}

/* A piece may straddle the end of the owner's room. What fits is taken, and skipped when the
 * transport offers the piece again. */
static bool on_data(struct request *request, const uint8_t *data, size_t bytes)
{
    struct fetch *fetch = CONTAINER_OF(request, struct fetch, request);
    struct access *access = fetch->owner->access;
    size_t done = MIN(fetch->taken_bytes, bytes);

    if (fetch->latency_us == 0) {
        fetch->latency_us = access_clock_us(access) - fetch->started_us + 1;
        latency_observe(access->store->latency, fetch->latency_us);
    }
    while (done < bytes && fetch->state == FETCH_RUNNING) {
        size_t taken = 0;

        if (fetch->offset == fetch->end_offset)
            mark_corrupt(fetch, "the fragment is too long");
        else if (fetch->offset < FRAGMENT_HEADER_BYTES)
            taken = take_header(fetch, data + done, bytes - done);
        else
            taken = take_symbol(fetch, data + done, bytes - done);
        fetch->offset += taken;
        access->io->read_bytes += taken;
        done += taken;
    }
    if (fetch->state != FETCH_RUNNING) {
        fetch->taken_bytes = MAX(fetch->taken_bytes, done);
        return false;
    }
    fetch->taken_bytes -= MIN(fetch->taken_bytes, bytes);
    return true;
}

static void on_done(struct request *request, int rc)
{
    struct fetch *fetch = CONTAINER_OF(request, struct fetch, request);

    if (!fetch_is_live(fetch))
        return;
    if (rc == -ENODATA && fetch->offset == fetch->end_offset)
        rc = 0;
    if (rc == 0 && fetch->offset < fetch->end_offset)
        fetch->corruption = "the fragment is cut short";
    fetch->state = rc < 0 || fetch->corruption ? FETCH_FAILED : FETCH_DONE;
    if (fetch->corruption) {
        report(fetch, FRAGMENT_CORRUPT, fetch->corruption);
    } else if (rc < 0) {
        report(fetch, access_event(request, rc), request->reason);
    } else {
        latency_kept_up(fetch->owner->access->store->latency, &fetch->route.node);
        report(fetch, FRAGMENT_OK, "");
    }
}

void fetch_prepare(struct fetch *fetch, struct fetch_owner *owner, uint32_t slot,
                   struct route route, uint64_t first, uint64_t end)
{
    const struct access *access = owner->access;
    uint64_t offset = owner->on_verified ? 0 : shape_offset(&access->shape, first);
    uint64_t end_offset = shape_offset(&access->shape, end);

    /* A whole-file check asks for one byte too many, which only a fragment that is too long has. It
     * asks for a range so that a proxy's own page, which comes whole, cannot pass for a corrupt
     * fragment. */
    *fetch = (struct fetch){
        .state = FETCH_RUNNING,
        .slot = slot,
        .block = first,
        .first_block = first,
        .route = route,
        .owner = owner,
        .offset = offset,
        .end_offset = end_offset,
        .started_us = access_clock_us(access),
        .request = { .method = METHOD_GET,
                     .endpoint = route.endpoint,
                     .path = fetch->path,
                     .offset = offset,
                     .length = end_offset - offset + (owner->on_verified ? 1 : 0),
                     .on_data = on_data,
                     .on_done = on_done },
    };
    fragment_path(&route.node, &access->name, slot, fetch->path);
}

void fetch_start(struct fetch *fetch)
{
    session_start(fetch->owner->access->session, &fetch->request);
}

void fetch_resume(struct fetch *fetch)
{
    fetch->state = FETCH_RUNNING;
    session_resume(fetch->owner->access->session, &fetch->request);
}

void fetch_stop(struct fetch *fetch)
{
    if (!fetch_is_live(fetch) && fetch->state != FETCH_CORRUPT)
        return;
    fetch->state = fetch->state == FETCH_CORRUPT ? FETCH_FAILED : FETCH_STOPPED;
    session_cancel(fetch->owner->access->session, &fetch->request);
}

void fetch_give_up(struct fetch *fetch, enum fragment_event event)
{
    fetch_stop(fetch);
    if (fetch->corruption) {
        fetch->state = FETCH_FAILED;
        report(fetch, FRAGMENT_CORRUPT, fetch->corruption);
    } else {
        report(fetch, event,
               event == FRAGMENT_SLOW ? "it fell behind the other nodes" : "no answer in time");
    }
}

void fetch_leave_behind(struct fetch *fetch)
{
    if (latency_left_behind(fetch->owner->access->store->latency, &fetch->route.node,
                            os_now_us(fetch->owner->access->store->os)))
        fetch_give_up(fetch, FRAGMENT_SLOW);
    else
        fetch_stop(fetch);
}
