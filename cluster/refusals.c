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
    const struct call *call; /* NULL if the volume no longer counts on that fragment */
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

/* Returns false if the volume counts on no fragment of the object on that node. */
static bool find_fragment(struct cluster *cluster, const struct retry *retry,
                          char path[FRAGMENT_PATH_MAX])
{
    const struct group *group = NULL;
    struct meta_object object;
    struct slots missing;
    bool found;

    cluster_lock_membership(cluster);
    if (meta_object_missing(cluster->meta, retry->object, &object, &missing) == 0 &&
        object.state == OBJECT_STORED)
        group = group_by_number(cluster, object.group);
    found = group && group_fragment_on(group, retry->node, &object.name, &missing, path);
    cluster_unlock_membership(cluster);
    return found;
}

static void judge_retry(struct cluster *cluster, const struct retry *retry)
{
    const struct call *call = retry->call;
    struct node *node = retry->node;

    if (node->trouble != TROUBLE_NONE ||
        index_of(&node->refused, retry->object) == node->refused.count)
        return;
    if (!call || call->rc == 0) {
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
    size_t count, call_count = 0;
    struct retry *retries = list_retries(cluster, &count);
    struct call *calls;

    if (count == 0)
        return;
    calls = xcalloc(count, sizeof(*calls));
    for (struct retry *retry = retries; retry < retries + count; retry++) {
        struct call *call = &calls[call_count];

        *call = (struct call){ .method = METHOD_GET,
                               .endpoint = retry->endpoint,
                               .first_bytes = 1,
                               .max_reply_bytes = 1 };
        if (find_fragment(cluster, retry, call->path))
            retry->call = &calls[call_count++];
    }
    transport_call(cluster->shared->transport, calls, call_count, &limits);
    cluster_lock(cluster);
    for (size_t i = 0; i < count; i++)
        judge_retry(cluster, &retries[i]);
    cluster_unlock(cluster);
    calls_free(calls, call_count);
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
