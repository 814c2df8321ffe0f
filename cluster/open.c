/* The cluster's life, and that of its threads. */
#include "cluster/cluster.h"

#include "cluster/holders.h"
#include "cluster/monitor.h"
#include "cluster/records.h"
#include "cluster/relabel.h"
#include "cluster/survey.h"
#include "util/mem.h"

int cluster_open(struct shared_state *shared, struct cluster **out, struct error *err)
{
    struct cluster *cluster = xcalloc(1, sizeof(*cluster));
    int rc;

    *out = cluster;
    cluster->shared = shared;
    cluster->os = shared->os;
    cluster->meta = shared->meta;
    cluster->version = 1;
    cluster->header.shape = SHAPE_DEFAULT;
    job_lock_init(&cluster->commands, cluster->os, RANK_NODE_COMMAND);
    mutex_init_recursive(&cluster->membership, cluster->os, RANK_MEMBERSHIP);
    mutex_init(&cluster->mutex, cluster->os, RANK_CLUSTER);
    cond_init(&cluster->probed, cluster->os);
    rc = meta_explain(cluster->meta, labels_load(cluster), err);
    return rc < 0 ? rc : records_load(cluster, err);
}

void cluster_start(struct cluster *cluster)
{
    cluster_lock(cluster);
    if (!cluster->prober) {
        cluster->prober = worker_start(cluster->os, "prober", prober_step, cluster);
        cluster->tester = worker_start(cluster->os, "io-tester", tester_step, cluster);
        cluster->lister = worker_start(cluster->os, "lister", lister_step, cluster);
    }
    cluster_unlock(cluster);
}

void cluster_stop(struct cluster *cluster)
{
    struct worker *workers[3];

    if (!cluster)
        return;
    cluster_lock(cluster);
    workers[0] = cluster->prober;
    workers[1] = cluster->tester;
    workers[2] = cluster->lister;
    cluster->prober = cluster->tester = cluster->lister = NULL;
    cluster_unlock(cluster);
    for (size_t i = 0; i < ARRAY_COUNT(workers); i++)
        worker_free(workers[i]);

    /* Heads, latencies and space change too often to be saved each time. */
    change_begin(cluster);
    for (size_t i = 0; i < cluster->node_count; i++)
        cluster->nodes[i]->dirty = true;
    change_end(cluster);
}

void cluster_close(struct cluster *cluster)
{
    if (!cluster)
        return;
    for (size_t i = 0; i < cluster->node_count; i++)
        free(cluster->nodes[i]);
    for (size_t i = 0; i < cluster->group_count; i++)
        group_free(cluster->groups[i]);
    for (struct node *node = cluster->forgotten, *next; node; node = next) {
        next = node->next_forgotten;
        free(node);
    }
    for (struct node_address *address = cluster->addresses, *next; address; address = next) {
        next = address->next;
        address_free(&address->parsed);
        free(address->line);
        free(address->domain);
        free(address);
    }
    free(cluster->nodes);
    free(cluster->groups);
    free(cluster->unknown);
    buffer_free(&cluster->roster);
    cond_destroy(&cluster->probed);
    mutex_destroy(&cluster->mutex);
    mutex_destroy(&cluster->membership);
    job_lock_destroy(&cluster->commands);
    free(cluster);
}
