#include "backend/object/fetch.h"

#include "util/clock.h"

static void conclude(struct portion *portion, enum fragment_event event, const char *reason)
{
    int64_t latency_us = portion->latency_us;

    portion->event = event;
    portion->owner->rests++;
    access_report(
        portion->owner->access, portion->slot, &portion->route, event, portion->request.refusal,
        latency_us > 0 ? latency_us : access_clock_us(portion->owner->access) - portion->started_us,
        reason);
}

static void spoil(struct portion *portion, const char *flaw)
{
    portion->state = PORTION_SPOILED;
    conclude(portion, FRAGMENT_CORRUPT, flaw);
}

static size_t take_header(struct portion *portion, const uint8_t *data, size_t bytes)
{
    uint8_t expected[FRAGMENT_HEADER_BYTES];

    bytes = MIN(bytes, sizeof(expected) - portion->offset);
    sealer_header(&portion->owner->access->sealer, portion->slot, expected);
    if (memcmp(data, expected + portion->offset, bytes) != 0)
        portion->flaw = "the fragment's header is wrong";
    return bytes;
}

static void check_symbol(struct portion *portion, uint8_t *symbol)
{
    static const char flaw[] = "a symbol does not match its tag";
    struct portion_owner *owner = portion->owner;
    bool good =
        sealer_open(&owner->access->sealer, portion->slot, portion->block, symbol, portion->tag);

    if (!good && !owner->audit)
        spoil(portion, flaw);
    else if (!good)
        portion->flaw = flaw;
    else if (owner->audit)
        owner->audit(owner, portion);
}

/* Takes bytes of one symbol and its tag, and returns how many. */
static size_t take_symbol(struct portion *portion, const uint8_t *data, size_t bytes)
{
    struct portion_owner *owner = portion->owner;
    const struct object_shape *shape = &owner->access->shape;
    size_t at = portion->offset - shape_offset(shape, portion->block);
    size_t left = shape->symbol_bytes + TAG_BYTES - at;

    bytes = MIN(bytes, left);
    if (portion->block >= owner->first_wanted) {
        uint8_t *symbol = owner->place(owner, portion);
        size_t body_bytes = left > TAG_BYTES ? MIN(bytes, left - TAG_BYTES) : 0;

        if (!symbol) {
            portion->state = PORTION_PAUSED;
            owner->rests++;
            return 0;
        }
        if (body_bytes > 0)
            memcpy(symbol + at, data, body_bytes);
        if (bytes > body_bytes)
            memcpy(portion->tag + (at + body_bytes - shape->symbol_bytes), data + body_bytes,
                   bytes - body_bytes);
        if (bytes == left)
            check_symbol(portion, symbol);
    }
    if (bytes == left && portion->state == PORTION_RUNNING)
        portion->block++;
    return bytes;
}

/* A piece may straddle the end of the owner's room. What fits is taken, and skipped when the
 * transport offers the piece again. */
static bool on_data(struct request *request, const uint8_t *data, size_t bytes)
{
    struct portion *portion = CONTAINER_OF(request, struct portion, request);
    struct access *access = portion->owner->access;
    size_t done = MIN(portion->taken_bytes, bytes);

    if (portion->latency_us == 0) {
        portion->latency_us = access_clock_us(access) - portion->started_us + 1;
        pace_observe(access->store->pace, portion->latency_us);
    }
    while (done < bytes && portion->state == PORTION_RUNNING) {
        size_t taken = 0;

        if (portion->offset == portion->end_offset)
            spoil(portion, "the fragment is too long");
        else if (portion->offset < FRAGMENT_HEADER_BYTES)
            taken = take_header(portion, data + done, bytes - done);
        else
            taken = take_symbol(portion, data + done, bytes - done);
        portion->offset += taken;
        access->io->read_bytes += taken;
        done += taken;
    }
    if (portion->state != PORTION_RUNNING) {
        portion->taken_bytes = MAX(portion->taken_bytes, done);
        return false;
    }
    portion->taken_bytes -= MIN(portion->taken_bytes, bytes);
    return true;
}

static void on_done(struct request *request, int rc)
{
    struct portion *portion = CONTAINER_OF(request, struct portion, request);

    if (!portion_is_live(portion))
        return;
    if (rc == -ENODATA && portion->offset == portion->end_offset)
        rc = 0;
    if (rc == 0 && portion->offset < portion->end_offset)
        portion->flaw = "the fragment is cut short";
    portion->state = rc < 0 || portion->flaw ? PORTION_FAILED : PORTION_DONE;
    if (portion->flaw) {
        conclude(portion, FRAGMENT_CORRUPT, portion->flaw);
    } else if (rc < 0) {
        conclude(portion, access_event(request, rc), request->reason);
    } else {
        pace_kept_up(portion->owner->access->store->pace, &portion->route.node);
        conclude(portion, FRAGMENT_OK, "");
    }
}

void portion_prepare(struct portion *portion, struct portion_owner *owner, uint32_t slot,
                     struct route route, uint64_t first, uint64_t end)
{
    const struct access *access = owner->access;
    uint64_t offset = owner->audit ? 0 : shape_offset(&access->shape, first);
    uint64_t end_offset = shape_offset(&access->shape, end);

    /* An audit asks for one byte too many, which only a fragment that is too long has. It asks for
     * a range so that a proxy's own page, which comes whole, cannot pass for a corrupt fragment. */
    *portion = (struct portion){
        .state = PORTION_RUNNING,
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
                     .path = portion->path,
                     .offset = offset,
                     .length = end_offset - offset + (owner->audit ? 1 : 0),
                     .on_data = on_data,
                     .on_done = on_done },
    };
    fragment_path(&route.node, &access->name, slot, portion->path);
}

void portion_start(struct portion *portion)
{
    session_start(portion->owner->access->session, &portion->request);
}

void portion_resume(struct portion *portion)
{
    portion->state = PORTION_RUNNING;
    session_resume(portion->owner->access->session, &portion->request);
}

void portion_stop(struct portion *portion)
{
    if (!portion_is_live(portion) && portion->state != PORTION_SPOILED)
        return;
    portion->state = portion->state == PORTION_SPOILED ? PORTION_FAILED : PORTION_STOPPED;
    session_cancel(portion->owner->access->session, &portion->request);
}

void portion_give_up(struct portion *portion, enum fragment_event event)
{
    portion_stop(portion);
    if (portion->flaw) {
        portion->state = PORTION_FAILED;
        conclude(portion, FRAGMENT_CORRUPT, portion->flaw);
    } else {
        conclude(portion, event,
                 event == FRAGMENT_SLOW ? "it fell behind the other nodes" : "no answer in time");
    }
}

void portion_leave_behind(struct portion *portion)
{
    if (pace_left_behind(portion->owner->access->store->pace, &portion->route.node, clock_us()))
        portion_give_up(portion, FRAGMENT_SLOW);
    else
        portion_stop(portion);
}
