#include "cluster/refusals.h"

#include "cluster/health.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/text.h"

#define RETRY_TIMEOUT_MS (2 * SECOND_MS)

struct retry {
    struct node *node;
    struct endpoint *endpoint;
    uint64_t object;
    size_t first_call, end_call; /* one for each of its fragments that the volume still counts on */
};

struct retry_calls {
    struct call *items;
    size_t count, capacity;
};

static size_t index_of(const struct refused_reads *reads, uint64_t object)
{
    size_t at = 0;

    while (at < reads->count && reads->objects[at] != object)
        at++;
    return at;
}

static void confirm(struct cluster *cluster, struct node *node, enum refusal cause,
                    const char *reason)
{
    struct refused_reads *reads = &node->refused;

    text_format(reads->reason, sizeof(reads->reason), "%s", reason);
    if (reads->cause == cause)
        return;
    reads->cause = cause;
    node->dirty = true;
    cluster->version++;
    if (cluster->prober)
        log_warning("node %s refuses to serve fragments: %s", node->address->location, reason);
}

void refusals_note(struct cluster *cluster, struct node *node, uint64_t object, enum refusal cause,
                   const char *reason)
{
    struct refused_reads *reads = &node->refused;

    if (cause == REFUSAL_NONE)
        return;
    if (index_of(reads, object) == reads->count) {
        size_t at = reads->count < REFUSED_OBJECTS ? reads->count++ : object % REFUSED_OBJECTS;

        reads->objects[at] = object;
        node->dirty = true;
    }
    /* Other errors may be a hiccup, and count only if they happen again. */
    if (cause == REFUSAL_DENIED || cause == REFUSAL_ARCHIVED) {
        confirm(cluster, node, cause, reason);
    } else if (reads->cause == REFUSAL_NONE && node->trouble == TROUBLE_NONE) {
        cluster->retry_due_ms = 0;
        worker_wake(cluster->tester);
    }
}

static void forget(struct cluster *cluster, struct node *node, uint64_t object)
{
    struct refused_reads *reads = &node->refused;
    size_t at = index_of(reads, object);

    if (at == reads->count)
        return;
    reads->objects[at] = reads->objects[--reads->count];
    node->dirty = true;
    if (reads->count > 0 || reads->cause == REFUSAL_NONE)
        return;
    reads->cause = REFUSAL_NONE;
    cluster->version++;
    if (cluster->prober)
        log_info("node %s serves its fragments again", node->address->location);
}

/* The caller frees the result. */
static struct retry *list_retries(struct cluster *cluster, size_t *count)
{
    struct retry *retries = NULL;
    size_t capacity = 0;

    *count = 0;
    cluster_lock(cluster);
    cluster->retry_due_ms = os_now_ms(cluster->os) + cluster->shared->settings.probe_interval_ms;
    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];

        for (size_t at = 0; node->trouble == TROUBLE_NONE && at < node->refused.count; at++) {
            retries = xgrow(retries, &capacity, *count + 1, sizeof(*retries));
            retries[(*count)++] = (struct retry){ .node = node,
                                                  .endpoint = node->address->endpoint,
                                                  .object = node->refused.objects[at] };
        }
    }
    cluster_unlock(cluster);
    return retries;
}

/* Nobody knows which of its fragments of the object the node has refused, so all are asked for. */
static void add_calls(struct cluster *cluster, struct retry *retry, struct retry_calls *calls)
{
    struct call call = {
        .method = METHOD_GET, .endpoint = retry->endpoint, .first_bytes = 1, .max_reply_bytes = 1
    };
    const struct group *group = NULL;
    struct meta_object object;
    struct slots missing;
    uint32_t slot = 0;

    retry->first_call = calls->count;
    cluster_lock_membership(cluster);
    if (meta_object_missing(cluster->meta, retry->object, &object, &missing) == 0 &&
        object.state == OBJECT_STORED)
        group = group_by_number(cluster, object.group);
    while (group &&
           group_fragment_on(group, retry->node, &object.name, &missing, &slot, call.path)) {
        calls->items = xgrow(calls->items, &calls->capacity, calls->count + 1, sizeof(call));
        calls->items[calls->count++] = call;
    }
    cluster_unlock_membership(cluster);
    retry->end_call = calls->count;
}

/* NULL if none failed. A fragment that is gone comes last: it must not hide one that is refused. */
static const struct call *worst_call(const struct retry *retry, const struct retry_calls *calls)
{
    const struct call *worst = NULL;

    for (size_t i = retry->first_call; i < retry->end_call; i++)
        if (calls->items[i].rc < 0 && (!worst || worst->rc == -ENOENT || worst->rc == -ENODATA))
            worst = &calls->items[i];
    return worst;
}

static void judge_retry(struct cluster *cluster, const struct retry *retry, const struct call *call)
{
    struct node *node = retry->node;

    if (node->trouble != TROUBLE_NONE ||
        index_of(&node->refused, retry->object) == node->refused.count)
        return;
    if (!call) {
        forget(cluster, node, retry->object);
    } else if (call->rc == -ENOENT || call->rc == -ENODATA) {
        health_want_probe(cluster, node);
        health_want_listing(cluster, node);
        forget(cluster, node, retry->object);
    } else if (call->rc == -EHOSTUNREACH) {
        health_want_probe(cluster, node);
        confirm(cluster, node, REFUSAL_UNAVAILABLE, call->reason);
    } else if (call->refusal != REFUSAL_NONE) {
        confirm(cluster, node, call->refusal, call->reason);
    }
}

void cluster_retry_refused(struct cluster *cluster, const struct cancel *cancel)
{
    const struct call_limits limits = { .timeout_ms = RETRY_TIMEOUT_MS, .cancel = cancel };
    struct retry_calls calls = { 0 };
    size_t count;
    struct retry *retries = list_retries(cluster, &count);

    if (count == 0)
        return;
    for (size_t i = 0; i < count; i++)
        add_calls(cluster, &retries[i], &calls);
    if (calls.count > 0)
        transport_call(cluster->shared->transport, calls.items, calls.count, &limits);
    cluster_lock(cluster);
    for (size_t i = 0; i < count; i++)
        judge_retry(cluster, &retries[i], worst_call(&retries[i], &calls));
    cluster_unlock(cluster);
    calls_free(calls.items, calls.count);
    free(retries);
}

int64_t refusals_step(struct cluster *cluster, const struct cancel *cancel)
{
    int64_t due_ms;

    cluster_lock(cluster);
    due_ms = cluster->retry_due_ms;
    cluster_unlock(cluster);
    if (due_ms > os_now_ms(cluster->os))
        return due_ms;
    cluster_retry_refused(cluster, cancel);
    return os_now_ms(cluster->os);
}
