#include "cluster/iotest.h"

#include <stdio.h>

#include "cluster/health.h"
#include "util/mem.h"

#define TEST_BYTES (64 * KIB)
#define TEST_LIMIT_MS (2 * SECOND_MS)
#define FIRST_BACKOFF_MS 250
#define BATCH 256
#define SUBSTITUTE_CANDIDATES 256

struct test_batch {
    struct node *nodes[BATCH];
    struct call calls[BATCH];
    size_t count;
    int64_t limit_ms; /* without any answer */
};

static void add_test(struct test_batch *batch, struct node *node, int64_t now_ms)
{
    static uint8_t zeros[TEST_BYTES];
    struct call *call = &batch->calls[batch->count];

    batch->nodes[batch->count++] = node;
    call->endpoint = node->address->endpoint;
    if (node->test.pending & IO_WRITE) {
        call->method = METHOD_PUT;
        call->body = zeros;
        call->body_bytes = sizeof(zeros);
        /* Permissions differ from one directory to the next. */
        snprintf(call->path, sizeof(call->path), "%s/%s" IO_TEST_NAME, id_hex(&node->id).text,
                 node->write_refusal == REFUSAL_DENIED ? FRAGMENT_DIRECTORY "/" : "");
    } else {
        call->method = METHOD_GET;
        call->first_bytes = call->max_reply_bytes = MIN(node->test.bytes, TEST_BYTES);
        memcpy(call->path, node->test.path, sizeof(node->test.path));
    }
    node->test.due_ms = now_ms + TEST_LIMIT_MS;
}

/* Load slows every node, so the time allowed grows with the best latency among them. */
static int64_t time_allowed_ms(const struct cluster *cluster)
{
    int64_t best_us = INT32_MAX;

    for (size_t i = 0; i < cluster->node_count; i++)
        if (cluster->nodes[i]->trouble == TROUBLE_NONE && cluster->nodes[i]->latency_us > 0)
            best_us = MIN(best_us, cluster->nodes[i]->latency_us);
    return TEST_LIMIT_MS + (best_us == INT32_MAX ? 0 : best_us / 100);
}

static bool awaits_test(const struct node *node)
{
    return node->test.pending && (node->trouble == TROUBLE_NONE || node->trouble == TROUBLE_SLOW);
}

static bool batch_is_over(void *context, int64_t quiet_ms)
{
    return quiet_ms >= ((const struct test_batch *)context)->limit_ms;
}

static void remove_test_files(struct transport *transport, const struct test_batch *batch)
{
    const struct call_limits limits = { .timeout_ms = TEST_LIMIT_MS };
    struct call *calls = xcalloc(batch->count, sizeof(*calls));
    size_t count = 0;

    for (const struct call *put = batch->calls; put < batch->calls + batch->count; put++) {
        if (put->method != METHOD_PUT || put->rc < 0)
            continue;
        calls[count] = (struct call){ .method = METHOD_DELETE, .endpoint = put->endpoint };
        memcpy(calls[count++].path, put->path, sizeof(put->path));
    }
    transport_call(transport, calls, count, &limits);
    calls_free(calls, count);
}

static void pass(struct cluster *cluster, struct node *node, bool write)
{
    struct io_test *test = &node->test;

    test->pending &= write ? IO_READ : IO_WRITE;
    test->due_ms = 0;
    if (write && node->write_refusal != REFUSAL_NONE) {
        /* A fragment may not fit where this did. Only storing one ends the backoff. */
        test->backoff_ms = MIN(MAX(2 * test->backoff_ms, FIRST_BACKOFF_MS), MINUTE_MS);
        node->write_refusal = REFUSAL_NONE;
        cluster->version++;
    } else {
        test->backoff_ms = 0;
    }
    if (!test->pending) {
        node->speed = SPEED_NORMAL;
        if (node->trouble == TROUBLE_SLOW)
            health_set(cluster, node, TROUBLE_NONE, NULL);
    }
}

static void judge_test(struct cluster *cluster, struct node *node, const struct call *call)
{
    struct io_test *test = &node->test;
    bool write = call->method == METHOD_PUT;
    bool answered = call->rc != -ETIMEDOUT && call->rc != -EHOSTUNREACH;
    int64_t longest_ms = cluster->shared->settings.probe_interval_ms;

    /* The fragment that was to be read may have been deleted since. */
    if (call->rc == 0 || (answered && !write)) {
        pass(cluster, node, write);
        return;
    }
    test->pending |= write ? IO_WRITE : IO_READ; /* another thread's test may have passed */
    test->backoff_ms = MIN(MAX(2 * test->backoff_ms, FIRST_BACKOFF_MS), longest_ms);
    test->due_ms = os_now_ms(cluster->os) + test->backoff_ms;
    if (call->rc != -ETIMEDOUT)
        health_want_probe(cluster, node);
    if (answered)
        health_cannot_write(cluster, node, call->refusal, call->reason);
    if (answered || call->rc == -ETIMEDOUT)
        node->speed = answered ? SPEED_NORMAL : SPEED_TOO_SLOW;
    if (node->trouble == TROUBLE_NONE && node->speed == SPEED_TOO_SLOW)
        health_set(cluster, node, TROUBLE_SLOW, "it falls far behind the others");
    else if (node->trouble == TROUBLE_SLOW && node->speed == SPEED_NORMAL)
        health_set(cluster, node, TROUBLE_NONE, NULL);
}

struct substitute {
    struct cluster *cluster;
    const struct node *node;
    const struct call *failed;
    char path[FRAGMENT_PATH_MAX];
};

static int take_if_suitable(void *context, const struct meta_object *object)
{
    struct substitute *substitute = context;
    const struct group *group = group_by_number(substitute->cluster, object->group);
    struct cohort cohort;

    if (!group || object->state != OBJECT_STORED ||
        object->fragment_bytes < substitute->failed->first_bytes ||
        meta_cohort_get(substitute->cluster->meta, object->cohort, &cohort) < 0)
        return 0;
    return group_fragment_on(group, substitute->node, &object->name, &cohort.missing,
                             &(uint32_t){ 0 }, substitute->path) &&
           strcmp(substitute->path, substitute->failed->path) != 0;
}

/* The fragment may lie on a bad sector, so the next test reads another. */
static void vary_fragment(struct cluster *cluster, struct node *node, const struct call *call)
{
    struct substitute substitute = { .cluster = cluster, .node = node, .failed = call };

    if (call->method != METHOD_GET || call->rc != -ETIMEDOUT)
        return;
    cluster_lock_membership(cluster);
    if (meta_objects(cluster->meta, 0, SUBSTITUTE_CANDIDATES, take_if_suitable, &substitute) > 0) {
        cluster_lock(cluster);
        memcpy(node->test.path, substitute.path, sizeof(substitute.path));
        cluster_unlock(cluster);
    }
    cluster_unlock_membership(cluster);
}

/* The next nodes from `*next` on that are due; NULL if there are none. */
static struct test_batch *next_batch(struct cluster *cluster, size_t *next, int64_t due_by_ms)
{
    struct test_batch *batch = NULL;

    cluster_lock(cluster);
    for (; *next < cluster->node_count && (!batch || batch->count < BATCH); ++*next) {
        struct node *node = cluster->nodes[*next];

        if (!awaits_test(node) || node->test.due_ms > due_by_ms)
            continue;
        if (!batch) {
            batch = xcalloc(1, sizeof(*batch));
            batch->limit_ms = time_allowed_ms(cluster);
        }
        add_test(batch, node, os_now_ms(cluster->os));
    }
    cluster_unlock(cluster);
    return batch;
}

static void run_batch(struct cluster *cluster, struct test_batch *batch,
                      const struct cancel *cancel)
{
    const struct call_limits limits = {
        .is_over = batch_is_over, .context = batch, .reserves = true, .cancel = cancel
    };

    transport_call(cluster->shared->transport, batch->calls, batch->count, &limits);
    remove_test_files(cluster->shared->transport, batch);
    for (size_t i = 0; i < batch->count; i++) {
        buffer_free(&batch->calls[i].reply);
        vary_fragment(cluster, batch->nodes[i], &batch->calls[i]);
    }
    cluster_lock(cluster);
    for (size_t i = 0; i < batch->count && !cancelled(cancel); i++)
        judge_test(cluster, batch->nodes[i], &batch->calls[i]);
    worker_wake(cluster->prober);
    cond_broadcast(&cluster->probed);
    cluster_unlock(cluster);
}

int64_t io_tests_run(struct cluster *cluster, bool all, const struct cancel *cancel)
{
    int64_t due_ms = NO_DEADLINE;
    struct test_batch *batch;
    size_t next = 0;

    while (!cancelled(cancel) &&
           (batch = next_batch(cluster, &next, all ? NO_DEADLINE : os_now_ms(cluster->os)))) {
        run_batch(cluster, batch, cancel);
        free(batch);
    }
    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->node_count; i++)
        if (awaits_test(cluster->nodes[i]))
            due_ms = MIN(due_ms, cluster->nodes[i]->test.due_ms);
    cluster_unlock(cluster);
    return due_ms;
}
