#include "admin/nodes/volley.h"

#include <stdio.h>

#include "cluster/label.h"
#include "util/mem.h"

#define ENLIST_TIMEOUT_MS (15 * SECOND_MS)
#define ROOT_LISTING_MAX_BYTES (16 * MIB)

struct volley volley_new(struct enlistment *enlistment)
{
    return (struct volley){
        .enlistment = enlistment,
        .calls = xcalloc(enlistment->count, sizeof(struct call)),
        .recruits = xcalloc(enlistment->count, sizeof(struct recruit *)),
    };
}

struct call *volley_add(struct volley *volley, struct recruit *recruit, enum method method,
                        const char *path)
{
    struct call *call = &volley->calls[volley->count];

    volley->recruits[volley->count++] = recruit;
    call->method = method;
    call->endpoint = recruit->site->endpoint;
    call->max_reply_bytes = ROOT_LISTING_MAX_BYTES;
    snprintf(call->path, sizeof(call->path), "%s", path);
    return call;
}

static void send_calls(const struct enlistment *enlistment, struct call *calls, size_t count)
{
    const struct call_limits limits = {
        .timeout_ms = ENLIST_TIMEOUT_MS,
        .cancel = job_cancel(enlistment->job),
    };

    if (count > 0)
        transport_call(enlistment->cluster->shared->transport, calls, count, &limits);
}

void volley_send(struct volley *volley)
{
    send_calls(volley->enlistment, volley->calls, volley->count);
}

int volley_of_one(const struct enlistment *enlistment, enum method method,
                  struct endpoint *endpoint)
{
    struct call call = { .method = method, .endpoint = endpoint };

    send_calls(enlistment, &call, 1);
    buffer_free(&call.reply);
    return call.rc;
}

static int volley_check(const struct volley *volley, int tolerated, const char *what,
                        const char *remedy, struct error *err)
{
    const struct call *first = NULL;
    char others[48] = "";
    size_t failed = 0;

    for (const struct call *call = volley->calls; call < volley->calls + volley->count; call++)
        if (call->rc < 0 && call->rc != tolerated && failed++ == 0)
            first = call;
    if (!first)
        return 0;
    if (first->rc == -EINTR)
        return error_set(err, -EINTR, "interrupted");
    if (failed > 1)
        snprintf(others, sizeof(others), " (and %zu more)", failed - 1);
    return error_set(err, first->rc, "cannot %s node %s%s: %s; %s", what,
                     endpoint_location(first->endpoint), others, first->reason, remedy);
}

int volley_write(struct volley *volley, int tolerated, struct error *err)
{
    volley_send(volley);
    return volley_check(volley, tolerated, "write to", "check that it is writable and has room",
                        err);
}

int volley_read(struct volley *volley, int tolerated, struct error *err)
{
    volley_send(volley);
    return volley_check(volley, tolerated, "reach",
                        "check its address, and that its server is running", err);
}

void volley_free(struct volley *volley)
{
    calls_free(volley->calls, volley->count);
    free(volley->recruits);
}
