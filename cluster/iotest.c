/* Trials. Even a crawling or a full node answers a probe, so one that has let a transfer down is
 * trusted again only when it has moved a fair number of bytes, the same way and in good time. */
#include "cluster/internal.h"

#include <stdio.h>

#include "cluster/label.h"
#include "util/mem.h"
#include "util/os.h"

#define TRIAL_BYTES (64 * KIB)
#define TRIAL_LIMIT_MS (2 * SECOND_MS)
#define FIRST_BACKOFF_MS 250
#define BATCH 256
#define SUBSTITUTE_CANDIDATES 256

struct exam {
    struct request request;
    struct node *node;
    char path[FRAGMENT_PATH_MAX];
    int rc;
    struct sitting *sitting;
};

struct sitting {
    struct os *os;
    struct exam exams[BATCH];
    size_t count, running;
    int64_t limit_ms, progress_ms;
};

static bool discard(struct request *request, const uint8_t *data, size_t bytes)
{
    (void)request;
    (void)data;
    (void)bytes;
    return true;
}

static size_t fill_with_zeros(struct request *request, uint64_t offset, uint8_t *out,
                              size_t capacity)
{
    size_t bytes = MIN(capacity, request->length - offset);

    memset(out, 0, bytes);
    return bytes;
}

static void exam_done(struct request *request, int rc)
{
    struct exam *exam = CONTAINER_OF(request, struct exam, request);

    exam->rc = rc;
    exam->sitting->running--;
    exam->sitting->progress_ms = os_now_ms(exam->sitting->os);
}

static void enrol(struct sitting *sitting, struct node *node)
{
    struct exam *exam = &sitting->exams[sitting->count++];
    bool write = node->trial.write;

    *exam = (struct exam){ .node = node, .rc = -ETIMEDOUT, .sitting = sitting };
    /* Permissions differ from one directory to the next. */
    if (write)
        snprintf(exam->path, sizeof(exam->path), "%s/%s" TRIAL_NAME, id_hex(&node->id).text,
                 node->write_refusal == REFUSAL_DENIED ? FRAGMENT_DIRECTORY "/" : "");
    else
        memcpy(exam->path, node->trial.path, sizeof(exam->path));
    exam->request = (struct request){
        .method = write ? METHOD_PUT : METHOD_GET,
        .endpoint = node->site->endpoint,
        .path = exam->path,
        .length = write ? TRIAL_BYTES : MIN(node->trial.bytes, TRIAL_BYTES),
        .on_data = discard,
        .fill = fill_with_zeros,
        .on_done = exam_done,
    };
    node->trial.due_ms = os_now_ms(sitting->os) + TRIAL_LIMIT_MS;
}

/* Load slows every node, so the time allowed grows with the best latency among them. */
static int64_t time_allowed_ms(const struct cluster *cluster)
{
    int64_t best_us = INT32_MAX;

    for (size_t i = 0; i < cluster->node_count; i++)
        if (cluster->nodes[i]->trouble == TROUBLE_NONE && cluster->nodes[i]->latency_us > 0)
            best_us = MIN(best_us, cluster->nodes[i]->latency_us);
    return TRIAL_LIMIT_MS + (best_us == INT32_MAX ? 0 : best_us / 100);
}

static bool awaits_trial(const struct node *node)
{
    return (node->trial.read || node->trial.write) &&
           (node->trouble == TROUBLE_NONE || node->trouble == TROUBLE_SLOW);
}

static void sit(struct transport *transport, struct sitting *sitting, const struct cancel *cancel)
{
    struct session *session = session_borrow(transport, sitting->count);

    sitting->running = sitting->count;
    sitting->progress_ms = os_now_ms(sitting->os);
    for (size_t i = 0; i < sitting->count; i++)
        session_start(session, &sitting->exams[i].request);
    while (sitting->running > 0 && !cancelled(cancel) &&
           os_now_ms(sitting->os) - sitting->progress_ms < sitting->limit_ms)
        session_poll(session, CANCEL_POLL_MS * 1000);
    session_return(session);
}

static void remove_trial_files(struct transport *transport, const struct sitting *sitting)
{
    const struct call_limits limits = { .timeout_ms = TRIAL_LIMIT_MS };
    struct call *calls = xcalloc(sitting->count, sizeof(*calls));
    size_t count = 0;

    for (const struct exam *exam = sitting->exams; exam < sitting->exams + sitting->count; exam++) {
        if (exam->request.method != METHOD_PUT || exam->rc < 0)
            continue;
        calls[count] = (struct call){ .method = METHOD_DELETE, .endpoint = exam->request.endpoint };
        memcpy(calls[count++].path, exam->path, sizeof(exam->path));
    }
    if (count > 0)
        transport_call(transport, calls, count, &limits);
    calls_free(calls, count);
}

static void pass(struct cluster *cluster, struct node *node, bool write)
{
    struct trial *trial = &node->trial;

    *(write ? &trial->write : &trial->read) = false;
    trial->due_ms = 0;
    if (write && node->write_refusal != REFUSAL_NONE) {
        /* A fragment may not fit where this did. Only storing one ends the backoff. */
        trial->backoff_ms = MIN(MAX(2 * trial->backoff_ms, FIRST_BACKOFF_MS), MINUTE_MS);
        node->write_refusal = REFUSAL_NONE;
        cluster->version++;
    } else {
        trial->backoff_ms = 0;
    }
    if (!trial->read && !trial->write) {
        node->trial.slow = false;
        if (node->trouble == TROUBLE_SLOW)
            health_set(cluster, node, TROUBLE_NONE, NULL);
    }
}

static void grade(struct cluster *cluster, const struct exam *exam)
{
    struct node *node = exam->node;
    struct trial *trial = &node->trial;
    bool write = exam->request.method == METHOD_PUT;
    bool answered = exam->rc != -ETIMEDOUT && exam->rc != -EHOSTUNREACH;
    int64_t longest_ms = cluster->shared->settings.probe_interval_ms;

    /* The fragment that was to be read may have been deleted since. */
    if (exam->rc == 0 || (answered && !write)) {
        pass(cluster, node, write);
        return;
    }
    trial->backoff_ms = MIN(MAX(2 * trial->backoff_ms, FIRST_BACKOFF_MS), longest_ms);
    trial->due_ms = os_now_ms(cluster->os) + trial->backoff_ms;
    if (exam->rc != -ETIMEDOUT)
        health_question(cluster, node);
    if (answered)
        health_cannot_write(cluster, node, exam->request.refusal, exam->request.reason);
    if (answered || exam->rc == -ETIMEDOUT)
        node->trial.slow = !answered;
    if (node->trouble == TROUBLE_NONE && node->trial.slow)
        health_set(cluster, node, TROUBLE_SLOW, "it falls far behind the others");
    else if (node->trouble == TROUBLE_SLOW && !node->trial.slow)
        health_set(cluster, node, TROUBLE_NONE, NULL);
}

struct substitute {
    struct cluster *cluster;
    const struct exam *exam;
    char path[FRAGMENT_PATH_MAX];
};

static int take_if_suitable(void *context, const struct meta_object *object)
{
    struct substitute *substitute = context;
    const struct exam *exam = substitute->exam;
    const struct group *group = group_by_number(substitute->cluster, object->group);
    struct cohort cohort;

    if (!group || object->state != OBJECT_STORED || object->fragment_bytes < exam->request.length ||
        meta_cohort_get(substitute->cluster->meta, object->cohort, &cohort) < 0)
        return 0;
    for (uint32_t slot = 0; slot < group->code.n; slot++) {
        if (group->slots[slot].node == exam->node && !slots_has(&cohort.missing, slot)) {
            fragment_path(&exam->node->id, &object->name, slot, substitute->path);
            return strcmp(substitute->path, exam->path) != 0;
        }
    }
    return 0;
}

/* Not locked. The fragment may lie on a bad sector, so the next trial reads another. */
static void vary_fragment(struct cluster *cluster, const struct exam *exam)
{
    struct substitute substitute = { .cluster = cluster, .exam = exam };

    if (exam->request.method != METHOD_GET || exam->rc != -ETIMEDOUT ||
        meta_objects(cluster->meta, 0, SUBSTITUTE_CANDIDATES, take_if_suitable, &substitute) <= 0)
        return;
    cluster_lock(cluster);
    memcpy(exam->node->trial.path, substitute.path, sizeof(substitute.path));
    cluster_unlock(cluster);
}

/* Tries a batch of the nodes from `*next` on. Returns false if none was left. */
static bool try_batch(struct cluster *cluster, size_t *next, int64_t due_by_ms,
                      const struct cancel *cancel)
{
    struct sitting *sitting = NULL;

    cluster_lock(cluster);
    for (; *next < cluster->node_count && (!sitting || sitting->count < BATCH); ++*next) {
        struct node *node = cluster->nodes[*next];

        if (!awaits_trial(node) || node->trial.due_ms > due_by_ms)
            continue;
        if (!sitting) {
            sitting = xcalloc(1, sizeof(*sitting));
            sitting->os = cluster->os;
            sitting->limit_ms = time_allowed_ms(cluster);
        }
        enrol(sitting, node);
    }
    cluster_unlock(cluster);
    if (!sitting)
        return false;
    sit(cluster->shared->transport, sitting, cancel);
    remove_trial_files(cluster->shared->transport, sitting);
    for (size_t i = 0; i < sitting->count; i++)
        vary_fragment(cluster, &sitting->exams[i]);
    cluster_lock(cluster);
    for (size_t i = 0; i < sitting->count && !cancelled(cancel); i++)
        grade(cluster, &sitting->exams[i]);
    worker_wake(cluster->prober);
    cond_broadcast(&cluster->probed);
    cluster_unlock(cluster);
    free(sitting);
    return !cancelled(cancel);
}

int64_t trials_run(struct cluster *cluster, bool all, const struct cancel *cancel)
{
    int64_t due_ms = NO_DEADLINE;
    size_t next = 0;

    while (try_batch(cluster, &next, all ? NO_DEADLINE : os_now_ms(cluster->os), cancel))
        continue;
    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->node_count; i++)
        if (awaits_trial(cluster->nodes[i]))
            due_ms = MIN(due_ms, cluster->nodes[i]->trial.due_ms);
    cluster_unlock(cluster);
    return due_ms;
}

int cluster_examine(struct cluster *cluster, const struct cancel *cancel)
{
    int rc = cluster_probe(cluster, cancel);

    for (int i = 0; i < 2 && rc == 0; i++)
        trials_run(cluster, true, cancel);
    return cancelled(cancel) ? -EINTR : rc;
}

int64_t examiner_step(void *context, const struct cancel *stop)
{
    struct cluster *cluster = context;
    int64_t trial_ms = trials_run(cluster, false, stop), retry_ms = refusals_step(context, stop);

    return MAX(MIN(trial_ms, retry_ms) - os_now_ms(cluster->os), 1);
}
