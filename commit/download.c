#include "commit/download.h"

#include "cluster/cluster.h"
#include "commit/internal.h"

/* A placement that notes how each slot did, and otherwise leaves everything to the cluster's. */
struct download {
    struct placement base, *inner;
    struct slots bad, silent, refused;
    struct spool *spool;
    struct error spool_err;
};

static struct route find_source(struct placement *base, uint32_t slot)
{
    struct placement *inner = CONTAINER_OF(base, struct download, base)->inner;

    return inner->source(inner, slot);
}

static struct route find_next_source(struct placement *base, uint32_t slot, size_t *position)
{
    struct placement *inner = CONTAINER_OF(base, struct download, base)->inner;

    return inner->next_source(inner, slot, position);
}

static void take_report(struct placement *base, uint32_t slot, const struct route *route,
                        enum fragment_event event, enum refusal refusal, int64_t latency_us,
                        const char *reason)
{
    struct download *download = CONTAINER_OF(base, struct download, base);

    if (event == FRAGMENT_ABSENT || event == FRAGMENT_CORRUPT)
        slots_add(&download->bad, slot);
    else if (event == FRAGMENT_SILENT || event == FRAGMENT_SLOW)
        slots_add(&download->silent, slot);
    else if (event != FRAGMENT_OK)
        slots_add(&download->refused, slot);
    download->inner->report(download->inner, slot, route, event, refusal, latency_us, reason);
}

static int take_bytes(void *context, uint64_t offset __attribute__((unused)), const uint8_t *data,
                      size_t bytes)
{
    struct download *download = context;

    return spool_append(download->spool, data, bytes, &download->spool_err);
}

/* A node that is down proves nothing by lacking a fragment: its disk may only be unmounted. */
static void discount_down_nodes(struct download *download, struct publisher *publisher,
                                uint32_t number)
{
    size_t count;
    struct group_state *groups = cluster_groups(publisher->cluster, &count);
    const struct group_state *group = cluster_find_group(groups, count, number);

    if (group)
        slots_add_all(&download->silent, &group->down);
    slots_remove_all(&download->silent, &download->refused);
    slots_remove_all(&download->bad, &download->refused);
    slots_remove_all(&download->bad, &download->silent);
    cluster_groups_free(groups, count);
}

static enum failure_cause find_cause(const struct download *download)
{
    uint32_t spare = download->base.code.n - download->base.code.k;
    uint32_t bad = slots_count(&download->bad), silent = slots_count(&download->silent);
    uint32_t refused = slots_count(&download->refused);

    if (bad > spare || silent + refused == 0)
        return CAUSE_DAMAGE;
    return refused > 0 && bad + silent <= spare ? CAUSE_REFUSED : CAUSE_ABSENT;
}

int download_log_entry(struct publisher *publisher, const struct log_entry *entry,
                       struct spool *spool, enum failure_cause *cause, struct job *job,
                       struct error *err)
{
    struct meta_object record = { .class = CLASS_LOG,
                                  .state = OBJECT_STORED,
                                  .name = entry->object.name,
                                  .group = entry->group };
    struct download download = {
        .base = { .source = find_source, .next_source = find_next_source, .report = take_report },
        .spool = spool
    };
    struct object_io io = volume_io(publisher->shared, job_cancel(job));
    int rc = cluster_place(publisher->cluster, &record, &download.inner, err);

    /* The head names a placement group that its roster lacks. */
    *cause = rc == -ESTALE ? CAUSE_DAMAGE : CAUSE_LOCAL;
    if (rc < 0)
        return rc;
    download.base.code = download.inner->code;
    rc = object_read(publisher->shared->store, &download.base, &entry->object, 0,
                     entry->object.size, take_bytes, &download, &io, err);
    cluster_unplace(download.inner);
    if (download.spool_err.code < 0) {
        *err = download.spool_err;
    } else if (rc == -EIO || rc == -EBADMSG) {
        discount_down_nodes(&download, publisher, entry->group);
        *cause = find_cause(&download);
    }
    return rc;
}
