/* Sessions: the life of a transfer, and the event loop. */
#include <stdarg.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "backend/transport/connection_pool.h"
#include "backend/transport/internal.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/text.h"
#include "util/units.h"

#define EVENTS_MAX 512
#define CHECK_EVERY_MS 20
#define AWAY_COUNTED_MS 100
#define BUSY_FACTOR 4
#define NARROW_WIDTH 32
#define WIDE_WAIT_MS (10 * SECOND_MS)
#define SESSION_BUFFER_BYTES (16 * MIB)
#define BUFFER_MAX_BYTES (256 * KIB)

static struct transfer *first_of(const struct list *list)
{
    return list_is_empty(list) ? NULL : CONTAINER_OF(list->next, struct transfer, link);
}

static struct transfer *take_first(struct list *list)
{
    struct transfer *transfer = first_of(list);

    if (transfer) {
        list->next = transfer->link.next;
        list->next->prev = list;
    }
    return transfer;
}

static void move_to(struct list *list, struct transfer *transfer)
{
    list_remove(&transfer->link);
    list_append(list, &transfer->link);
}

void transfer_succeed(struct transfer *transfer)
{
    if (!transfer->ended)
        move_to(&transfer->session->ended, transfer);
    transfer->ended = true;
}

PRINTF_LIKE(4, 0)
static void end_with(struct transfer *transfer, int rc, enum refusal refusal, const char *format,
                     va_list args)
{
    const char *asked = transfer->endpoint->bucket_url;
    char cause[REASON_BYTES];

    if (transfer->ended)
        return;
    text_vformat(cause, sizeof(cause), format, args);
    text_format(transfer->request->reason, REASON_BYTES, asked ? "%s (at %s)" : "%s%s", cause,
                asked ? asked : "");
    transfer->request->refusal = refusal;
    transfer->rc = rc;
    transfer_succeed(transfer);
}

void transfer_end(struct transfer *transfer, int rc, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    end_with(transfer, rc, refusal_of_error(rc), format, args);
    va_end(args);
}

void transfer_refuse(struct transfer *transfer, int rc, enum refusal refusal, const char *format,
                     ...)
{
    va_list args;

    va_start(args, format);
    end_with(transfer, rc, refusal, format, args);
    va_end(args);
}

void transfer_pause(struct transfer *transfer)
{
    transfer->paused = true;
}

/* An answer that comes late shows a server that is working through a queue. */
void transfer_answered(struct transfer *transfer)
{
    struct session *session = transfer->session;
    int64_t timeout_ms = transfer->request->timeout_ms, *when_ms;
    uint64_t key = transfer->endpoint->origin_key;

    if (timeout_ms > 0 && session->now_ms - transfer->moved_ms > timeout_ms / BUSY_FACTOR) {
        when_ms = table_get(&session->late_answers, key);
        if (!when_ms)
            table_put(&session->late_answers, key, when_ms = xmalloc(sizeof(*when_ms)));
        *when_ms = session->now_ms;
    }
    transfer_moved(transfer);
}

void transfer_entry(void *context, const char *name, uint64_t size, bool is_directory)
{
    struct transfer *transfer = context;

    if (!transfer->ended && transfer->request->on_entry)
        transfer->request->on_entry(transfer->request, name, size, is_directory);
}

char *transfer_path(const struct transfer *transfer, bool *names_directory)
{
    const struct request *request = transfer->request;
    char *path = xstrdup(request->path);
    size_t length = strlen(path);
    bool slash = length > 0 && path[length - 1] == '/';

    if (slash)
        path[length - 1] = '\0';
    *names_directory = request->method == METHOD_MKDIR || request->method == METHOD_LIST ||
                       (request->method == METHOD_DELETE && (slash || length == 0));
    return path;
}

size_t session_buffer_bytes(const struct session *session)
{
    size_t bytes = BUFFER_MAX_BYTES;

    while (bytes > BUFFER_MIN_BYTES && bytes * session->width > SESSION_BUFFER_BYTES)
        bytes /= 2;
    return bytes;
}

static struct session *session_new(struct transport *transport)
{
    struct session *session = xcalloc(1, sizeof(*session));

    session->transport = transport;
    session->epoll_fd = -1;
    list_init(&session->pools);
    list_init(&session->waiting);
    list_init(&session->running);
    list_init(&session->resumed);
    list_init(&session->ended);
    return session;
}

/* A driver that the caller has brought works by the clock alone, and has no descriptors. */
static bool has_own_driver(const struct session *session)
{
    return session->transport->os->node_driver != NULL;
}

/* Fails only for want of descriptors, and is then tried again. */
static bool open_loop(struct session *session)
{
    struct epoll_event event = { .events = EPOLLIN, .data.u64 = POOL_EVENT_NONE };

    if (session->completions)
        return true;
    if (session->epoll_fd < 0)
        session->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    if (session->epoll_fd >= 0)
        session->completions = completion_queue_new();
    if (session->completions)
        epoll_ctl(session->epoll_fd, EPOLL_CTL_ADD, completion_queue_fd(session->completions),
                  &event);
    else
        transport_note_error(session->transport, errno);
    return session->completions != NULL;
}

void session_destroy(struct session *session)
{
    size_t position = 0;

    for (void *when_ms; (when_ms = table_next(&session->late_answers, &position));)
        free(when_ms);
    table_free(&session->late_answers);
    if (session->epoll_fd >= 0)
        close(session->epoll_fd);
    if (session->completions)
        completion_queue_unref(session->completions);
    free(session);
}

struct session *session_borrow_now(struct transport *transport, size_t width)
{
    struct session *session = NULL;

    mutex_lock(&transport->mutex);
    if (!list_is_empty(&transport->idle_sessions)) {
        session = CONTAINER_OF(transport->idle_sessions.prev, struct session, link);
        list_remove(&session->link);
    }
    mutex_unlock(&transport->mutex);
    if (!session)
        session = session_new(transport);
    session->width = width;
    session->reserved_width = 0;
    session->left_ms = os_now_ms(transport->os);
    session->now_ms = session->left_ms - session->away_ms;
    return session;
}

/* Two wide sessions that each got half of the descriptors they need would both fail, so one waits
 * for the other. The wait is bounded, because the other one may be the caller's own. */
struct session *session_borrow(struct transport *transport, size_t width)
{
    size_t reserved = width > NARROW_WIDTH ? width : 0;
    int64_t deadline_ms = os_now_ms(transport->os) + WIDE_WAIT_MS;
    struct session *session;

    mutex_lock(&transport->mutex);
    while (reserved > 0 && transport->width > 0 &&
           transport->width + reserved > transport->descriptor_budget / 8 * 7 &&
           cond_wait_until(&transport->width_returned, &transport->mutex, deadline_ms))
        continue;
    transport->width += reserved;
    mutex_unlock(&transport->mutex);
    session = session_borrow_now(transport, width);
    session->reserved_width = reserved;
    return session;
}

/* Returns whether there were any. */
static bool release_ended(struct session *session)
{
    bool any = !list_is_empty(&session->ended);

    for (struct transfer *transfer; (transfer = take_first(&session->ended));) {
        struct request *request = transfer->request;
        int rc = transfer->rc;

        if (transfer->begun) {
            transfer->endpoint->driver->release(transfer);
            session->progress_ms = session->now_ms;
        }
        free(transfer);
        if (request) {
            request->transfer = NULL;
            if (request->endpoint->syncs != SYNCS_AS_SHOWN)
                request->facts.durable = request->endpoint->syncs == SYNCS_YES;
            request->on_done(request, rc);
        }
    }
    return any;
}

/* The requests may be gone already, so they are not touched. */
static void abandon_all(struct session *session, struct list *transfers)
{
    for (struct transfer *transfer; (transfer = first_of(transfers));)
        transfer_succeed(transfer);
    LIST_FOR_EACH (link, &session->ended)
        CONTAINER_OF(link, struct transfer, link)->request = NULL;
}

void session_return(struct session *session)
{
    struct transport *transport = session->transport;

    abandon_all(session, &session->waiting);
    abandon_all(session, &session->running);
    abandon_all(session, &session->resumed);
    release_ended(session);
    connection_pools_return_unused(session);
    mutex_lock(&transport->mutex);
    transport->width -= session->reserved_width;
    if (session->reserved_width > 0)
        cond_broadcast(&transport->width_returned);
    list_append(&transport->idle_sessions, &session->link);
    mutex_unlock(&transport->mutex);
}

void session_start(struct session *session, struct request *request)
{
    struct transfer *transfer = xcalloc(1, request->endpoint->driver->transfer_bytes);

    transfer->session = session;
    transfer->request = request;
    transfer->endpoint = request->endpoint;
    transfer_moved(transfer);
    list_append(&session->waiting, &transfer->link);
    request->transfer = transfer;
    request->file_bytes = 0;
    request->facts = (struct node_facts){ 0 };
    request->reason[0] = '\0';
}

void session_resume(struct session *session, struct request *request)
{
    struct transfer *transfer = request->transfer;

    if (transfer && transfer->paused && !transfer->ended) {
        transfer->paused = false;
        move_to(&session->resumed, transfer);
    }
}

void session_cancel(struct session *session, struct request *request)
{
    struct transfer *transfer = request->transfer;

    if (!transfer)
        return;
    transfer_succeed(transfer);
    transfer->request = NULL;
    request->transfer = NULL;
    if (!session->polling)
        release_ended(session);
}

static void resume(struct transfer *transfer)
{
    move_to(&transfer->session->running, transfer);
    transfer->wake_ms = 0;
    transfer_moved(transfer);
    transfer->endpoint->driver->resume(transfer);
}

/* Returns whether any was resumed, and so may have made a callback. */
static bool start_transfers(struct session *session)
{
    bool any = !list_is_empty(&session->resumed);
    struct transfer *transfer;

    while ((transfer = first_of(&session->resumed)))
        resume(transfer);
    while ((transfer = first_of(&session->waiting)) &&
           (has_own_driver(session) || open_loop(session))) {
        transfer->begun_ms = session->now_ms;
        if (!transfer->endpoint->driver->begin(transfer))
            break;
        transfer->begun = true;
        transfer_moved(transfer);
        session->progress_ms = session->now_ms;
        if (!transfer->ended)
            move_to(&session->running, transfer);
    }
    return any;
}

static bool overdue(const struct transfer *transfer, int64_t since_ms)
{
    int64_t timeout_ms = transfer->request->timeout_ms;

    return timeout_ms > 0 && transfer->session->now_ms - since_ms >= timeout_ms;
}

/* Those that queue at a busy server get longer. A node that hangs on a server whose other nodes
 * answer promptly does not. */
static bool is_silent(const struct transfer *transfer)
{
    const int64_t *late_ms;

    if (!overdue(transfer, transfer->moved_ms))
        return false;
    late_ms = table_get(&transfer->session->late_answers, transfer->endpoint->origin_key);
    return !late_ms || overdue(transfer, *late_ms) ||
           (transfer->session->now_ms - transfer->moved_ms) / BUSY_FACTOR >=
               transfer->request->timeout_ms;
}

static void check_timeouts(struct session *session)
{
    if (session->now_ms < session->next_check_ms)
        return;
    session->next_check_ms = session->now_ms + CHECK_EVERY_MS;
    LIST_FOR_EACH (link, &session->running) {
        struct transfer *transfer = CONTAINER_OF(link, struct transfer, link);

        if (transfer->wake_ms > 0 && session->now_ms >= transfer->wake_ms)
            move_to(&session->resumed, transfer);
        else if (!transfer->wake_ms && !transfer->paused && is_silent(transfer))
            transfer_end(transfer, -ETIMEDOUT, "no answer for %s",
                         units_duration(transfer->request->timeout_ms).text);
    }
    LIST_FOR_EACH (link, &session->waiting) {
        struct transfer *transfer = CONTAINER_OF(link, struct transfer, link);

        if (overdue(transfer, MAX(transfer->moved_ms, session->progress_ms))) {
            transport_note_error(session->transport, EMFILE);
            log_warning("too few descriptors for so many nodes; raise 'ulimit -n' or LimitNOFILE");
            transfer_end(transfer, -ETIMEDOUT, "no descriptor is free; raise 'ulimit -n'");
        }
    }
}

static int wait_for_events(struct session *session, struct epoll_event *events, int64_t wait_us)
{
    struct timespec wait = { .tv_sec = wait_us / 1000000, .tv_nsec = wait_us % 1000000 * 1000 };
    int count;

    if (has_own_driver(session) || !open_loop(session)) {
        os_sleep_us(session->transport->os, wait_us);
        return 0;
    }
    count = epoll_pwait2(session->epoll_fd, events, EVENTS_MAX, &wait, NULL);
    if (count < 0 && errno != EINTR) /* Before Linux 5.11 there are only milliseconds. */
        count = epoll_wait(session->epoll_fd, events, EVENTS_MAX, (int)((wait_us + 999) / 1000));
    return MAX(count, 0);
}

/* Returns whether anything happened. */
static bool poll_once(struct session *session, int64_t wait_us)
{
    struct epoll_event events[EVENTS_MAX];
    bool busy = release_ended(session);
    int count;

    busy |= start_transfers(session);
    busy |= connection_pools_run_timers(session, &wait_us);
    if (busy || !list_is_empty(&session->ended) || !list_is_empty(&session->resumed))
        wait_us = 0;
    count = wait_for_events(session, events, MIN(wait_us, CHECK_EVERY_MS * 1000));
    session->now_ms = os_now_ms(session->transport->os) - session->away_ms;
    for (int i = 0; i < count; i++) {
        if (events[i].data.u64 == POOL_EVENT_NONE)
            completion_queue_deliver(session->completions);
        else
            connection_pools_handle(session, &events[i]);
    }
    connection_pools_collect(session);
    if (count < EVENTS_MAX) /* Otherwise an answer may be waiting unseen. */
        check_timeouts(session);
    return release_ended(session) || busy || count > 0;
}

void session_poll(struct session *session, int64_t wait_us)
{
    int64_t now_us = os_now_us(session->transport->os);
    int64_t deadline_us = now_us + MIN(MAX(wait_us, 0), DAY_MS * 1000);

    session->away_ms += MAX(now_us / 1000 - session->left_ms - AWAY_COUNTED_MS, 0);
    session->now_ms = now_us / 1000 - session->away_ms;
    session->polling = true;
    while (!poll_once(session, deadline_us - now_us) &&
           (now_us = os_now_us(session->transport->os)) < deadline_us)
        continue;
    session->polling = false;
    session->left_ms = os_now_ms(session->transport->os);
}
