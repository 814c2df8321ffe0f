#include "cluster/monitor.h"

#include "cluster/discovery.h"
#include "cluster/groups.h"
#include "cluster/health.h"
#include "cluster/iotest.h"
#include "cluster/probe.h"
#include "cluster/records.h"
#include "cluster/refusals.h"
#include "cluster/relabel.h"

#define MAX_SLEEP_MS SECOND_MS /* settings change without a word to us */

/* A command that is under way tidies up after itself. An inspection must not, and in a volume that
 * is still being recovered groups only seem to be empty; but both use the disks that are back. */
static void maintain(struct cluster *cluster, const struct cancel *cancel)
{
    if (cluster->shared->follower || !job_lock_try(&cluster->commands))
        return;
    if (volume_is_writer(cluster->shared) && !cluster->shared->unfinished) {
        labels_renew(cluster, cancel);
        groups_tidy(cluster);
    } else {
        change_begin(cluster);
        discovery_admit(cluster);
        change_end(cluster);
    }
    job_lock_release(&cluster->commands);
}

int cluster_probe(struct cluster *cluster, const struct cancel *cancel)
{
    int rc = probe_nodes(cluster, PROBE_URGENT, cancel);
    bool unattended;

    if (rc < 0)
        return rc;
    cluster_lock(cluster);
    unattended = !cluster->tester;
    cluster_unlock(cluster);
    if (unattended)
        io_tests_run(cluster, false, cancel);
    cluster_retry_refused(cluster, cancel);
    maintain(cluster, cancel);
    return 0;
}

int cluster_test_io(struct cluster *cluster, const struct cancel *cancel)
{
    int rc = cluster_probe(cluster, cancel);

    for (int i = 0; i < 2 && rc == 0; i++)
        io_tests_run(cluster, true, cancel);
    return cancelled(cancel) ? -EINTR : rc;
}

static int64_t next_round_ms(const struct cluster *cluster)
{
    int64_t interval_ms = cluster->shared->settings.probe_interval_ms;
    int64_t loss_ms = health_next_loss_ms(cluster);

    if (cluster->round_ms == 0)
        return 0;
    return cluster->round_ms + MIN(interval_ms, MAX(loss_ms, PROBE_RETRY_MS));
}

static int64_t next_retry_ms(const struct cluster *cluster)
{
    int64_t due_ms = NO_DEADLINE;

    for (size_t i = 0; i < cluster->node_count; i++)
        due_ms = MIN(due_ms, cluster->nodes[i]->probe_due_ms);
    return due_ms;
}

int64_t prober_step(void *context, const struct cancel *stop)
{
    struct cluster *cluster = context;
    int64_t now_ms = os_now_ms(cluster->os), round_ms, due_ms;

    if (!cluster->regrouped) {
        cluster->regrouped = true;
        groups_follow_setting(cluster);
    }
    cluster_lock(cluster);
    round_ms = next_round_ms(cluster);
    due_ms = next_retry_ms(cluster);
    cluster_unlock(cluster);
    due_ms = MIN(due_ms, round_ms);
    if (due_ms <= now_ms) {
        probe_nodes(cluster, round_ms <= now_ms ? PROBE_ROUTINE : PROBE_DUE, stop);
        maintain(cluster, stop);
        return 1;
    }
    records_save(cluster);
    maintain(cluster, stop);
    return MIN(due_ms - now_ms, MAX_SLEEP_MS);
}

int64_t tester_step(void *context, const struct cancel *stop)
{
    struct cluster *cluster = context;
    int64_t test_ms = io_tests_run(cluster, false, stop), retry_ms = refusals_step(cluster, stop);

    return MAX(MIN(test_ms, retry_ms) - os_now_ms(cluster->os), 1);
}
