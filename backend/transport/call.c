/* Requests that fit in memory, run side by side. */
#include <stdio.h>

#include "backend/transport/internal.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/units.h"

/* A call may take its timeout and, beyond that, the time that its bytes need at this rate. */
#define SLOWEST_BYTES_PER_SECOND (64 * KIB)

/* So that a long list of deletions does not open a connection each. */
#define CALLS_PER_ENDPOINT 4

/* A longer gap means that this process did not run, which is not the nodes' fault. */
#define MAX_STEP_MS (2 * CANCEL_POLL_MS)

struct batch {
    struct session *session;
    const struct call_limits *limits;
    struct table queues; /* by endpoint */
    struct list started;
    size_t left, answered, succeeded;
    int64_t last_end_ms;
    int64_t quiet_ms; /* spent polling since a call last ended */
};

/* The calls to one endpoint. */
struct endpoint_queue {
    struct list queued;
    size_t started;
};

struct pending {
    struct request request;
    struct call *call;
    struct batch *batch;
    struct endpoint_queue *queue;
    struct list link;
    int64_t start_us; /* 0 until it has started */
};

static struct pending *pending_of(struct request *request)
{
    return CONTAINER_OF(request, struct pending, request);
}

static void start_next(struct batch *batch, struct endpoint_queue *queue)
{
    while (queue->started < CALLS_PER_ENDPOINT && !list_is_empty(&queue->queued)) {
        struct pending *pending =
            CONTAINER_OF(list_take_first(&queue->queued), struct pending, link);

        list_append(&batch->started, &pending->link);
        queue->started++;
        pending->start_us = os_now_us(batch->session->transport->os);
        session_start(batch->session, &pending->request);
    }
}

static void record(struct pending *pending, int rc, const char *reason)
{
    struct call *call = pending->call;

    session_cancel(pending->batch->session, &pending->request);
    list_remove(&pending->link);
    pending->batch->left--;
    call->rc = rc;
    call->took_us = pending->start_us
                        ? os_now_us(pending->batch->session->transport->os) - pending->start_us
                        : 0;
    call->file_bytes = pending->request.file_bytes;
    call->facts = pending->request.facts;
    call->refusal = pending->request.refusal;
    snprintf(call->reason, sizeof(call->reason), "%s", reason);
    if (rc < 0)
        call->reply.size = 0;
}

static void finish(struct pending *pending, int rc, const char *reason)
{
    struct batch *batch = pending->batch;

    record(pending, rc, reason);
    batch->succeeded += rc == 0;
    batch->answered += rc != -ETIMEDOUT && rc != -EHOSTUNREACH;
    batch->last_end_ms = batch->session->now_ms;
    pending->queue->started--;

    /* A frozen node costs one timeout, however many calls wait for it. */
    if (rc == -ETIMEDOUT)
        LIST_FOR_EACH (link, &pending->queue->queued)
            record(CONTAINER_OF(link, struct pending, link), rc, reason);
    start_next(batch, pending->queue);
}

static void on_done(struct request *request, int rc)
{
    finish(pending_of(request), rc, request->reason);
}

static bool on_data(struct request *request, const uint8_t *data, size_t bytes)
{
    struct call *call = pending_of(request)->call;

    if (call->reply.size + bytes > call->max_reply_bytes)
        finish(pending_of(request), -EPROTO, "its answer is far too long");
    else
        buffer_put(&call->reply, data, bytes);
    return true;
}

static void on_entry(struct request *request, const char *name, uint64_t size, bool is_directory)
{
    (void)size;
    (void)is_directory;
    on_data(request, (const uint8_t *)name, strlen(name) + 1);
}

static size_t fill(struct request *request, uint64_t offset, uint8_t *out, size_t capacity)
{
    memcpy(out, (const uint8_t *)pending_of(request)->call->body + offset, capacity);
    return capacity;
}

static void enqueue(struct batch *batch, struct pending *pending, struct call *call)
{
    struct endpoint_queue *queue = table_get(&batch->queues, (uintptr_t)call->endpoint);

    if (!queue) {
        queue = xcalloc(1, sizeof(*queue));
        list_init(&queue->queued);
        table_put(&batch->queues, (uintptr_t)call->endpoint, queue);
    }
    *pending = (struct pending){ .call = call, .batch = batch, .queue = queue };
    pending->request = (struct request){
        .method = call->method,
        .endpoint = call->endpoint,
        .path = call->path,
        .length = call->method == METHOD_PUT ? call->body_bytes : call->first_bytes,
        .timeout_ms = batch->limits->timeout_ms,
        .on_data = on_data,
        .fill = fill,
        .on_entry = on_entry,
        .on_done = on_done,
    };
    call->rc = CALL_PENDING;
    call->reply.size = 0;
    list_append(&queue->queued, &pending->link);
    start_next(batch, queue);
}

static void drop_slow_calls(struct batch *batch)
{
    int64_t timeout_ms = batch->limits->timeout_ms;

    LIST_FOR_EACH (link, &batch->started) {
        struct pending *pending = CONTAINER_OF(link, struct pending, link);
        const struct transfer *transfer = pending->request.transfer;
        uint64_t bytes = pending->request.length + pending->call->reply.size;
        int64_t allowed_ms = 2 * timeout_ms + (int64_t)(bytes * 1000 / SLOWEST_BYTES_PER_SECOND);

        /* Only time up to its last movement counts: silence is for the session to judge. */
        if (timeout_ms > 0 && transfer->begun &&
            transfer->moved_ms - transfer->begun_ms > allowed_ms)
            finish(pending, -ETIMEDOUT, "it is far too slow");
    }
}

static void poll_once(struct batch *batch)
{
    const struct call_limits *limits = batch->limits;
    struct os *os = batch->session->transport->os;
    int64_t wait_ms = limits->enough > 0 ? MAX(limits->grace_ms / 4, 1) : CANCEL_POLL_MS;
    int64_t before_ms = os_now_ms(os);
    size_t left = batch->left;

    session_poll(batch->session, MIN(wait_ms, CANCEL_POLL_MS) * 1000);
    batch->quiet_ms =
        batch->left < left ? 0 : batch->quiet_ms + MIN(os_now_ms(os) - before_ms, MAX_STEP_MS);
}

/* Returns what the calls that are left end with, and why. */
static int await_calls(struct batch *batch, char reason[REASON_BYTES])
{
    const struct call_limits *limits = batch->limits;
    const struct session *session = batch->session;
    int64_t began_ms = session->now_ms, next_check_ms = 0;

    while (batch->left > 0 && !cancelled(limits->cancel)) {
        if (limits->enough > 0 && batch->answered >= limits->enough &&
            session->now_ms - batch->last_end_ms >= limits->grace_ms) {
            snprintf(reason, REASON_BYTES, "no answer, long after the others");
            return -ETIMEDOUT;
        }
        poll_once(batch);
        if (session->now_ms < next_check_ms)
            continue;
        next_check_ms = session->now_ms + CANCEL_POLL_MS;
        drop_slow_calls(batch);
        if (limits->is_over && limits->is_over(limits->context, batch->quiet_ms)) {
            snprintf(reason, REASON_BYTES, "no answer for %s",
                     units_duration(session->now_ms - began_ms).text);
            return -ETIMEDOUT;
        }
    }
    snprintf(reason, REASON_BYTES, "interrupted");
    return -EINTR;
}

size_t transport_call(struct transport *transport, struct call *calls, size_t count,
                      const struct call_limits *limits)
{
    struct batch batch = { .limits = limits, .left = count };
    char reason[REASON_BYTES];
    struct pending *all;
    size_t position = 0;
    int rc;

    if (count == 0)
        return 0;
    all = xcalloc(count, sizeof(*all));
    batch.session =
        limits->reserves ? session_borrow(transport, count) : session_borrow_now(transport, count);
    list_init(&batch.started);
    for (size_t i = 0; i < count; i++)
        enqueue(&batch, &all[i], &calls[i]);
    rc = await_calls(&batch, reason);
    for (size_t i = 0; i < count; i++)
        if (calls[i].rc == CALL_PENDING)
            record(&all[i], rc, reason);
    session_return(batch.session);
    for (struct endpoint_queue *queue; (queue = table_next(&batch.queues, &position));)
        free(queue);
    table_free(&batch.queues);
    free(all);
    return batch.succeeded;
}

const char *listing_next(const struct call *listing, const char *name)
{
    const char *names = (const char *)listing->reply.data;
    size_t at = name ? (size_t)(name - names) + strlen(name) + 1 : 0;

    return at < listing->reply.size ? names + at : NULL;
}

void calls_free(struct call *calls, size_t count)
{
    for (size_t i = 0; calls && i < count; i++)
        buffer_free(&calls[i].reply);
    free(calls);
}
