#include "cluster/canvass.h"

#include <stdio.h>

#include "util/mem.h"
#include "util/os.h"
#include "util/units.h"

/* A longer gap means that this process did not run, which is not the nodes' fault. */
#define MAX_STEP_MS (2 * CANCEL_POLL_MS)

struct canvasser {
    struct os *os;
    struct session *session;
    int64_t began_us, quiet_ms;
    size_t left;
};

struct question {
    struct request request;
    struct call *call;
    struct canvasser *canvasser;
};

static void conclude(struct request *request, int rc, const char *reason)
{
    struct question *question = CONTAINER_OF(request, struct question, request);
    struct call *call = question->call;

    session_cancel(question->canvasser->session, request);
    call->rc = rc;
    call->facts = request->facts;
    call->took_us = os_now_us(question->canvasser->os) - question->canvasser->began_us;
    snprintf(call->reason, sizeof(call->reason), "%s", reason);
    question->canvasser->quiet_ms = 0;
    question->canvasser->left--;
}

static void take_result(struct request *request, int rc)
{
    conclude(request, rc, request->reason);
}

static bool take_bytes(struct request *request, const uint8_t *data, size_t bytes)
{
    struct call *call = CONTAINER_OF(request, struct question, request)->call;

    if (bytes > call->max_reply_bytes - call->reply.size)
        conclude(request, -EPROTO, "its answer is far too long");
    else
        buffer_put(&call->reply, data, bytes);
    return true;
}

static void take_name(struct request *request, const char *name, uint64_t size, bool is_directory)
{
    (void)size;
    (void)is_directory;
    take_bytes(request, (const uint8_t *)name, strlen(name) + 1);
}

static void await_answers(struct canvasser *canvasser, canvass_over_fn *is_over, void *context)
{
    for (int64_t before_ms = os_now_ms(canvasser->os), asked_ms = before_ms; canvasser->left > 0;) {
        size_t left = canvasser->left;
        int64_t now_ms;

        session_poll(canvasser->session, CANCEL_POLL_MS * 1000);
        now_ms = os_now_ms(canvasser->os);
        if (canvasser->left == left)
            canvasser->quiet_ms += MIN(now_ms - before_ms, MAX_STEP_MS);
        before_ms = now_ms;
        if (now_ms - asked_ms < CANCEL_POLL_MS)
            continue;
        asked_ms = now_ms;
        if (is_over(context, canvasser->quiet_ms))
            return;
    }
}

void canvass(struct os *os, struct transport *transport, struct call *calls, size_t count,
             canvass_over_fn *is_over, void *context)
{
    struct question *questions = xcalloc(count, sizeof(*questions));
    struct canvasser canvasser = { .os = os,
                                   .session = session_borrow(transport, count),
                                   .left = count };
    char reason[64];

    canvasser.began_us = os_now_us(os);
    for (size_t i = 0; i < count; i++) {
        calls[i].rc = CALL_PENDING;
        questions[i].call = &calls[i];
        questions[i].canvasser = &canvasser;
        questions[i].request = (struct request){
            .method = calls[i].method,
            .endpoint = calls[i].endpoint,
            .path = calls[i].path,
            .on_data = take_bytes,
            .on_entry = take_name,
            .on_done = take_result,
        };
        session_start(canvasser.session, &questions[i].request);
    }
    await_answers(&canvasser, is_over, context);
    snprintf(reason, sizeof(reason), "no answer for %s",
             units_duration((os_now_us(os) - canvasser.began_us) / 1000).text);
    for (size_t i = 0; i < count; i++)
        if (calls[i].rc == CALL_PENDING)
            conclude(&questions[i].request, -ETIMEDOUT, reason);
    session_return(canvasser.session);
    free(questions);
}
