#include "cluster/health.h"

#include <stdio.h>

#include "util/log.h"
#include "util/text.h"
#include "util/units.h"

#define FIRST_RETRY_MS 100
#define LATENCY_WEIGHT 8

enum node_condition node_condition(const struct node *node)
{
    if (node->trouble == TROUBLE_NONE)
        return CONDITION_UP;
    return node->loss != LOSS_NONE ? CONDITION_LOST : CONDITION_SUSPECT;
}

bool node_is_gone(const struct node *node)
{
    return node->loss != LOSS_NONE || node->trouble == TROUBLE_BLANK ||
           node->trouble == TROUBLE_FOREIGN;
}

enum refusal node_write_refusal(const struct node *node)
{
    return node->facts.write_refusal != REFUSAL_NONE ? node->facts.write_refusal
                                                     : node->write_refusal;
}

const char *node_reason(const struct node *node)
{
    if (node->trouble != TROUBLE_NONE)
        return node->reason;
    if (node->refused.cause != REFUSAL_NONE)
        return node->refused.reason;
    if (node->facts.write_refusal != REFUSAL_NONE)
        return refusal_words(node->facts.write_refusal);
    return node->write_refusal != REFUSAL_NONE ? node->reason : "";
}

const char *trouble_name(enum node_trouble trouble)
{
    static const char *const names[] = {
        [TROUBLE_NONE] = "none",         [TROUBLE_SILENT] = "silent", [TROUBLE_SLOW] = "slow",
        [TROUBLE_REFUSING] = "refusing", [TROUBLE_BLANK] = "blank",   [TROUBLE_FOREIGN] = "foreign",
    };

    return names[trouble];
}

static void probe_soon(struct cluster *cluster, struct node *node, int64_t delay_ms)
{
    int64_t due_ms = os_now_ms(cluster->os) + delay_ms;

    if (due_ms < node->probe_due_ms) {
        node->probe_due_ms = due_ms;
        worker_wake(cluster->prober);
    }
}

void health_want_probe(struct cluster *cluster, struct node *node)
{
    node->identity = IDENTITY_UNCONFIRMED;
    probe_soon(cluster, node, node->trouble == TROUBLE_NONE ? 0 : FIRST_RETRY_MS);
}

void health_want_listing(struct cluster *cluster, struct node *node)
{
    node->dirty |= node->listings_wanted == node->listings_done;
    node->listings_wanted++;
    worker_wake(cluster->lister);
}

void health_note_latency(struct node *node, int64_t latency_us)
{
    latency_us = MIN(MAX(latency_us, 1), INT32_MAX);
    if (node->latency_us == 0)
        node->latency_us = latency_us;
    node->latency_us += (latency_us - node->latency_us) / LATENCY_WEIGHT;
}

static void log_trouble(const struct node *node)
{
    int level = node->role == ROLE_RETIRED ? LOG_DEBUG : LOG_WARNING;

    if (node->trouble == TROUBLE_NONE)
        log_info("node %s is up again", node->address->location);
    else
        log_message(level, "node %s is %s: %s", node->address->location,
                    trouble_name(node->trouble), node->reason);
}

/* The node is back from an outage, which may have been all that was wrong. */
static void retry_refused_reads(struct cluster *cluster, struct node *node)
{
    if (node->refused.cause == REFUSAL_UNAVAILABLE)
        node->refused.cause = REFUSAL_NONE;
    if (node->refused.count > 0)
        cluster->retry_due_ms = 0;
}

void health_set(struct cluster *cluster, struct node *node, enum node_trouble trouble,
                const char *reason)
{
    enum node_trouble before = node->trouble;

    if (trouble == TROUBLE_NONE) {
        node->heard_ms = os_now_ms(cluster->os);
        if (node->doubt == DOUBT_OVERDUE)
            node->doubt = DOUBT_RAISED;
        if (before != TROUBLE_NONE && before != TROUBLE_SLOW)
            health_want_listing(cluster, node);
        if (node->speed == SPEED_TOO_SLOW) {
            trouble = TROUBLE_SLOW;
            reason = "it falls far behind the others";
        }
    }
    if (trouble != TROUBLE_NONE)
        text_format(node->reason, sizeof(node->reason), "%s", reason);
    if (trouble == before)
        return;
    node->trouble = trouble;
    node->dirty = true;
    cluster->version++;
    if (trouble == TROUBLE_NONE) {
        timer_reset(&node->timer);
        node->loss = LOSS_NONE;
        node->retries = 0;
        retry_refused_reads(cluster, node);
    } else if (before == TROUBLE_NONE) {
        node->troubled_ms = os_now_ms(cluster->os);
        probe_soon(cluster, node, 0);
    }
    /* A command without threads reports on the nodes itself. */
    if (cluster->prober)
        log_trouble(node);
    worker_wake(cluster->prober);
    worker_wake(cluster->tester);
}

static void want_test(struct cluster *cluster, struct node *node, enum io_direction direction)
{
    if (!node->test.pending)
        node->test.due_ms = os_now_ms(cluster->os) + node->test.backoff_ms;
    node->test.pending |= direction;
    worker_wake(cluster->tester);
}

void health_lagged(struct cluster *cluster, struct node *node, const char *path, uint64_t bytes)
{
    if (path) {
        if (!(node->test.pending & IO_READ) || bytes > node->test.bytes) {
            snprintf(node->test.path, sizeof(node->test.path), "%s", path);
            node->test.bytes = bytes;
        }
        want_test(cluster, node, IO_READ);
        return;
    }
    /* A writer waits long before it gives a fragment up, so this is hard evidence. */
    want_test(cluster, node, IO_WRITE);
    node->speed = SPEED_TOO_SLOW;
    if (node->trouble == TROUBLE_NONE)
        health_set(cluster, node, TROUBLE_SLOW, "it fell far behind the others");
}

void health_cannot_write(struct cluster *cluster, struct node *node, enum refusal cause,
                         const char *reason)
{
    enum refusal before = node->write_refusal;

    want_test(cluster, node, IO_WRITE);
    node->write_refusal = cause != REFUSAL_NONE ? cause : REFUSAL_IO_ERROR;
    if (node->trouble == TROUBLE_NONE)
        text_format(node->reason, sizeof(node->reason), "%s", reason);
    if (node->write_refusal == before)
        return;
    cluster->version++;
    log_warning("node %s takes no more fragments: %s", node->address->location,
                node->facts.write_refusal != REFUSAL_NONE ? refusal_words(node->facts.write_refusal)
                                                          : reason);
}

bool health_transfers_under_way(const struct cluster *cluster)
{
    for (size_t i = 0; i < cluster->group_count; i++)
        if (cluster->groups[i]->placements > 0)
            return true;
    return false;
}

static struct timer_policy timer_policy(const struct cluster *cluster)
{
    const struct settings *settings = &cluster->shared->settings;
    const struct group *wide = wide_group(cluster);

    return (struct timer_policy){
        .lost_after_ms = settings->lost_after_ms,
        .quorum = wide ? wide->code.k : UINT32_MAX,
        .max_gap_ms = settings->probe_interval_ms + 10 * SECOND_MS,
    };
}

static bool answers(const struct node *node)
{
    return node->trouble == TROUBLE_NONE && node->doubt != DOUBT_OVERDUE;
}

/* In slots of the wide group. A node that is leaving counts as one. */
static uint32_t count_answering(const struct cluster *cluster)
{
    const struct group *wide = wide_group(cluster);
    uint32_t count = 0;

    for (uint32_t slot = 0; wide && slot < wide->code.n; slot++)
        count += answers(wide->slots[slot].node);
    for (size_t i = 0; i < cluster->node_count; i++)
        count += cluster->nodes[i]->role == ROLE_LEAVING && answers(cluster->nodes[i]);
    return count;
}

void health_run_timers(struct cluster *cluster, int64_t now_ms)
{
    const struct timer_policy policy = timer_policy(cluster);
    uint32_t answering = count_answering(cluster), failures = 0;

    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];

        if (node->trouble == TROUBLE_NONE || node->loss != LOSS_NONE)
            continue;
        /* The silence between two rounds counts only if enough nodes answered in both. */
        timer_note_silence(&policy, &node->timer, MIN(answering, cluster->answering),
                           now_ms - MAX(node->troubled_ms, cluster->round_ms));
        node->dirty = true;
        if (answering < policy.quorum || timer_judge(&policy, &node->timer) != TIMER_LOST)
            continue;
        node->loss = node_holds_slots(node) ? LOSS_COUNTED : LOSS_UNCOUNTED;
        cluster->version++;
        if (node_holds_slots(node)) {
            log_warning("node %s is lost, after being %s for %s", node->address->location,
                        trouble_name(node->trouble), units_duration(node->timer.counted_ms).text);
            failures++;
        }
    }
    history_add(cluster, failures);
    cluster->answering = answering;
    cluster->round_ms = now_ms;
}

int64_t health_next_loss_ms(const struct cluster *cluster)
{
    const struct timer_policy policy = timer_policy(cluster);
    int64_t soonest_ms = INT64_MAX;

    for (size_t i = 0; i < cluster->node_count && cluster->answering >= policy.quorum; i++) {
        const struct node *node = cluster->nodes[i];

        if (node->trouble != TROUBLE_NONE && node->loss == LOSS_NONE)
            soonest_ms = MIN(soonest_ms, timer_remaining_ms(&policy, &node->timer));
    }
    return soonest_ms;
}

static void judge_call(struct cluster *cluster, struct node *node, const struct call *call)
{
    bool put = call->method == METHOD_PUT;

    switch (call->rc) {
    case 0:
        /* Not every success shows that the right disk is there. */
        if (node->trouble != TROUBLE_NONE && node->trouble != TROUBLE_SLOW)
            health_want_probe(cluster, node);
        break;
    case -EINTR:
    case -EEXIST:
        break;
    case -ENOENT:
        if (put || call->method == METHOD_LIST)
            health_want_probe(cluster, node);
        break;
    case -EHOSTUNREACH:
        node->errors += node->trouble == TROUBLE_NONE;
        health_set(cluster, node, TROUBLE_SILENT, call->reason);
        break;
    case -ETIMEDOUT:
        node_raise_doubt(node);
        health_want_probe(cluster, node);
        /* A small request may only be queued behind our own transfers. Without any, the node has
         * had its time, and the next step must not wait for it all over again. */
        if (put)
            health_lagged(cluster, node, NULL, 0);
        else if (node->trouble == TROUBLE_NONE && !health_transfers_under_way(cluster))
            health_set(cluster, node, TROUBLE_SILENT, call->reason);
        break;
    default:
        node->errors++;
        health_want_probe(cluster, node);
        if (put)
            health_cannot_write(cluster, node, call->refusal, call->reason);
    }
}

void cluster_report(struct cluster *cluster, uint32_t number, const struct call *call)
{
    struct node *node;

    cluster_lock(cluster);
    node = node_by_number(cluster, number);
    if (node && node->address->endpoint == call->endpoint)
        judge_call(cluster, node, call);
    cluster_unlock(cluster);
}

void cluster_clear_errors(struct cluster *cluster, uint32_t number)
{
    struct node *node;

    cluster_lock(cluster);
    node = node_by_number(cluster, number);
    if (node) {
        node->errors = node->bad_symbols = 0;
        node->dirty = true;
    }
    cluster_unlock(cluster);
}

void cluster_expect_head(struct cluster *cluster, uint32_t number, const char *name)
{
    struct node *node;

    cluster_lock(cluster);
    node = node_by_number(cluster, number);
    if (node)
        snprintf(node->head, sizeof(node->head), "%s", name);
    cluster_unlock(cluster);
}
