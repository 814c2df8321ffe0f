#include "cluster/relabel.h"

#include "cluster/map.h"
#include "cluster/probe.h"
#include "cluster/records.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/text.h"

#define NOTE_DEFERS "cluster.defers_to_labels"
#define RELABEL_TIMEOUT_MS (5 * SECOND_MS)

int labels_load(struct cluster *cluster)
{
    struct buffer wrapped_key = { 0 };
    int64_t defers = 0;
    int rc = volume_wrapped_key(cluster->shared, &wrapped_key);

    if (rc == 0)
        rc = meta_number_get(cluster->meta, NOTE_DEFERS, &defers);
    wrapped_key_set(&cluster->labels.key, wrapped_key.data, wrapped_key.size);
    cluster->labels.defers = defers != 0;
    cluster->labels.key_version = 1;
    buffer_free(&wrapped_key);
    return rc;
}

/* Requires the mutex. */
static struct label_counts count_labels(const struct cluster *cluster)
{
    struct label_counts counts = { 0 };

    for (size_t i = 0; i < cluster->node_count; i++) {
        const struct node *node = cluster->nodes[i];
        bool up = node->trouble == TROUBLE_NONE;

        if (!node_holds_slots(node))
            continue;
        counts.current += up && node->label == LABEL_CURRENT;
        counts.outdated += up && node->label == LABEL_OUTDATED;
        counts.outdated_away += !up && node->label == LABEL_OUTDATED;
    }
    counts.deferring =
        cluster->labels.defers && counts.outdated > 0 && counts.outdated >= counts.current;
    return counts;
}

struct label_counts relabel_counts(struct cluster *cluster)
{
    struct label_counts counts;

    cluster_lock(cluster);
    counts = count_labels(cluster);
    cluster_unlock(cluster);
    return counts;
}

void relabel_other_key(struct cluster *cluster, struct buffer *out)
{
    const struct wrapped_key_bytes *other = &cluster->labels.other_key;

    cluster_lock(cluster);
    if (other->bytes > 0)
        buffer_put(out, other->data, other->bytes);
    cluster_unlock(cluster);
}

int relabel_expect(struct cluster *cluster, const struct buffer *wrapped_key)
{
    change_begin(cluster);
    if (!wrapped_key_is(&cluster->labels.key, wrapped_key->data, wrapped_key->size)) {
        wrapped_key_set(&cluster->labels.key, wrapped_key->data, wrapped_key->size);
        cluster->labels.other_key.bytes = 0;
        cluster->labels.key_version++;
        for (size_t i = 0; i < cluster->node_count; i++) {
            cluster->nodes[i]->label = LABEL_OUTDATED;
            cluster->nodes[i]->dirty = true;
            cluster->nodes[i]->identity = IDENTITY_UNCONFIRMED;
        }
    }
    return change_end(cluster);
}

int relabel_defer(struct cluster *cluster, bool defer)
{
    cluster_lock(cluster);
    cluster->labels.defers = defer;
    cluster_unlock(cluster);
    return meta_number_put(cluster->meta, NOTE_DEFERS, defer);
}

int labels_send(struct cluster *cluster, struct node *const *nodes, size_t count,
                const struct cancel *cancel)
{
    const struct call_limits limits = { .timeout_ms = RELABEL_TIMEOUT_MS, .cancel = cancel };
    struct buffer *labels = xcalloc(count, sizeof(*labels)), wrapped_key = { 0 };
    struct call *calls = xcalloc(count, sizeof(*calls));
    int rc = volume_wrapped_key(cluster->shared, &wrapped_key);

    for (size_t i = 0; i < count; i++) {
        label_seal(cluster->shared->keys, &wrapped_key, &nodes[i]->id, &labels[i]);
        cluster_lock(cluster);
        calls[i] = label_call(nodes[i]->address->endpoint);
        cluster_unlock(cluster);
        calls[i].method = METHOD_PUT;
        calls[i].body = labels[i].data;
        calls[i].body_bytes = labels[i].size;
    }
    if (rc == 0)
        transport_call(cluster->shared->transport, calls, count, &limits);
    cluster_lock(cluster);
    for (size_t i = 0; i < count; i++) {
        bool taken = rc == 0 && calls[i].rc == 0 &&
                     wrapped_key_is(&cluster->labels.key, wrapped_key.data, wrapped_key.size);

        nodes[i]->label = taken ? LABEL_CURRENT : LABEL_OUTDATED;
        if (!taken)
            nodes[i]->identity = IDENTITY_UNCONFIRMED;
        nodes[i]->labelled_ms = os_now_ms(cluster->os);
        nodes[i]->dirty = true;
        buffer_free(&labels[i]);
    }
    cluster_unlock(cluster);
    calls_free(calls, count);
    free(labels);
    buffer_free(&wrapped_key);
    return rc < 0 ? rc : records_save(cluster);
}

/* A label is the one file outside a node's own directory, so it goes only where the right disk has
 * just been seen. */
static bool can_renew(struct os *os, const struct node *node)
{
    return node->label == LABEL_OUTDATED && node->identity == IDENTITY_CONFIRMED &&
           node->trouble == TROUBLE_NONE && os_now_ms(os) - node->heard_ms < RELABEL_TIMEOUT_MS;
}

/* `nodes` may be NULL. */
static size_t find_renewable(struct cluster *cluster, struct node **nodes)
{
    size_t count = 0;
    bool deferring;

    cluster_lock(cluster);
    deferring = count_labels(cluster).deferring;
    for (size_t i = 0; i < cluster->node_count && !deferring; i++) {
        if (!can_renew(cluster->os, cluster->nodes[i]))
            continue;
        if (nodes)
            nodes[count] = cluster->nodes[i];
        count++;
    }
    cluster_unlock(cluster);
    return count;
}

/* One claim serves for a wrapped key. Later on, it is enough that nobody has taken over. */
static bool key_is_claimed(const struct cluster *cluster)
{
    return cluster->labels.claimed_version == cluster->labels.key_version;
}

static int claim_key(struct cluster *cluster, enum event claim, const struct cancel *cancel,
                     struct error *err)
{
    uint64_t version = cluster->labels.key_version;
    int rc = event_wait(&cluster->shared->events, claim, cancel, err);

    if (rc == 0)
        cluster->labels.claimed_version = version;
    return rc;
}

static int check_or_claim(struct cluster *cluster, const struct cancel *cancel, struct error *err)
{
    if (key_is_claimed(cluster))
        return event_wait(&cluster->shared->events, EVENT_FENCE_CHECK_NEEDED, cancel, err);
    return claim_key(cluster, EVENT_CLAIM_IF_IDLE, cancel, err);
}

static bool most_are_up(struct cluster *cluster)
{
    size_t holders = 0, up = 0;

    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->node_count; i++) {
        holders += node_holds_slots(cluster->nodes[i]);
        up += node_holds_slots(cluster->nodes[i]) && cluster->nodes[i]->trouble == TROUBLE_NONE;
    }
    cluster_unlock(cluster);
    return 2 * up > holders;
}

/* Requires `commands`, and that the fence has just been passed. */
static int rewrite_outdated(struct cluster *cluster, const struct cancel *cancel, struct error *err)
{
    struct node **nodes = xcalloc(cluster->node_count, sizeof(*nodes));
    size_t count = find_renewable(cluster, nodes);
    int rc = 0;

    if (count > 0) {
        if (cluster->prober)
            log_info("rewriting %zu label%s for the current key file", count, plural(count));
        rc = meta_explain(cluster->meta, labels_send(cluster, nodes, count, cancel), err);
    }
    free(nodes);
    return rc;
}

void labels_renew(struct cluster *cluster, const struct cancel *cancel)
{
    /* The prober comes here every second, and a claim that fails probes every node. */
    if (most_are_up(cluster) && find_renewable(cluster, NULL) > 0 &&
        check_or_claim(cluster, cancel, NULL) == 0)
        rewrite_outdated(cluster, cancel, NULL);
}

/* A claim waits for the commit lock, which must be taken before `commands`. */
static int renew_waiting(struct cluster *cluster, const struct cancel *cancel, struct error *err)
{
    bool claims = !key_is_claimed(cluster);
    int rc = claims ? claim_key(cluster, EVENT_CLAIM_NEEDED, cancel, err) : 0;

    if (rc == 0)
        rc = job_lock_acquire(&cluster->commands, cancel, err);
    if (rc < 0)
        return rc;
    if (!claims || !key_is_claimed(cluster))
        rc = check_or_claim(cluster, cancel, err);
    if (rc == 0)
        rc = rewrite_outdated(cluster, cancel, err);
    job_lock_release(&cluster->commands);
    return rc;
}

int relabel_now(struct cluster *cluster, const struct cancel *cancel, struct error *err)
{
    int rc = 0;

    /* After a long wait for the claim, the first pass has not seen its nodes recently enough. */
    for (int pass = 0; pass < 2 && rc == 0; pass++) {
        rc = meta_explain(cluster->meta, probe_nodes(cluster, PROBE_URGENT, cancel), err);
        if (rc == 0 && volume_is_writer(cluster->shared) && find_renewable(cluster, NULL) > 0)
            rc = renew_waiting(cluster, cancel, err);
        if (relabel_counts(cluster).outdated == 0)
            break;
    }
    return rc;
}

int relabel_confirm(struct cluster *cluster, const struct cancel *cancel, struct error *err)
{
    struct label_counts counts = relabel_counts(cluster);

    if (!keyring_is_encrypted(cluster->shared->keys) ||
        (cluster->shared->started && counts.outdated == 0))
        return 0;
    relabel_now(cluster, cancel, NULL);
    counts = relabel_counts(cluster);
    if (counts.current > 0 || counts.outdated == 0 || counts.deferring)
        return 0;
    return error_set(err, -EKEYREJECTED,
                     "no label can be rewritten for the volume's key file, so a recovery needs the "
                     "former one; keep both, and see 'liquidctl status TARGET'");
}
