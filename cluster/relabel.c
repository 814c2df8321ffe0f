/* Writing labels anew on nodes that are in service. */
#include "cluster/label.h"
#include "cluster/state.h"
#include "commit/publisher.h"
#include "util/mem.h"

#define RELABEL_TIMEOUT_MS (5 * SECOND_MS)

/* A label is the one file outside a node's own directory, so it goes only where the right disk has
 * just been seen. */
static bool can_renew(const struct node *node)
{
    return node->label_stale && node->identified && node->trouble == TROUBLE_NONE &&
           clock_ms() - node->heard_ms < RELABEL_TIMEOUT_MS;
}

int labels_send(struct cluster *cluster, struct node *const *nodes, size_t count,
                const struct cancel *cancel)
{
    struct volume *volume = cluster->volume;
    const struct call_limits limits = { .timeout_ms = RELABEL_TIMEOUT_MS, .cancel = cancel };
    struct buffer *labels = xcalloc(count, sizeof(*labels)), wrapped_key = { 0 };
    struct call *calls = xcalloc(count, sizeof(*calls));
    int rc = volume_wrapped_key(volume, &wrapped_key);

    for (size_t i = 0; i < count; i++) {
        label_seal(volume->keys, &wrapped_key, &nodes[i]->id, &labels[i]);
        cluster_lock(cluster);
        calls[i] = label_call(nodes[i]->site->endpoint);
        cluster_unlock(cluster);
        calls[i].method = METHOD_PUT;
        calls[i].body = labels[i].data;
        calls[i].body_bytes = labels[i].size;
    }
    if (rc == 0)
        transport_call(volume->transport, calls, count, &limits);
    cluster_lock(cluster);
    for (size_t i = 0; i < count; i++) {
        nodes[i]->label_stale = rc < 0 || calls[i].rc < 0;
        nodes[i]->identified &= !nodes[i]->label_stale;
        nodes[i]->dirty = true;
        buffer_free(&labels[i]);
    }
    cluster_unlock(cluster);
    calls_free(calls, count);
    free(labels);
    buffer_free(&wrapped_key);
    return rc < 0 ? rc : records_save(cluster);
}

static size_t find_renewable(struct cluster *cluster, struct node **nodes)
{
    size_t count = 0;

    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->node_count; i++)
        if (can_renew(cluster->nodes[i]))
            nodes[count++] = cluster->nodes[i];
    cluster_unlock(cluster);
    return count;
}

int labels_renew(struct cluster *cluster, const struct cancel *cancel)
{
    struct node **nodes = xcalloc(cluster->node_count, sizeof(*nodes));
    size_t count = find_renewable(cluster, nodes);
    int rc = 0;

    /* The writer that took over may have changed the key file again. Asking takes time, so the
     * nodes are chosen anew afterwards. */
    if (count > 0)
        count = publisher_check(cluster->volume, cancel, NULL) == -ESTALE
                    ? 0
                    : find_renewable(cluster, nodes);
    if (count > 0)
        rc = labels_send(cluster, nodes, count, cancel);
    free(nodes);
    return rc;
}

int cluster_relabel(struct volume *volume, uint32_t *pending, struct error *err)
{
    struct cluster *cluster = volume->cluster;
    int rc;

    pthread_mutex_lock(&cluster->commands);
    change_begin(cluster);
    for (size_t i = 0; i < cluster->node_count; i++) {
        cluster->nodes[i]->label_stale = cluster->nodes[i]->dirty = true;
        cluster->nodes[i]->identified = false;
    }
    rc = change_end(cluster);
    if (rc == 0)
        rc = probe_nodes(cluster, PROBE_URGENT, &volume->closing);
    if (rc == 0)
        rc = labels_renew(cluster, &volume->closing);
    *pending = 0;
    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->node_count; i++)
        *pending += cluster->nodes[i]->label_stale;
    cluster_unlock(cluster);
    pthread_mutex_unlock(&cluster->commands);
    return rc < 0 ? meta_explain(volume->meta, rc, err) : volume_flush(volume, err);
}
