#include "cluster/probe.h"

#include <stdio.h>

#include "cluster/confine.h"
#include "cluster/discovery.h"
#include "cluster/disks.h"
#include "cluster/health.h"
#include "cluster/records.h"
#include "cluster/space.h"
#include "util/mem.h"

#define PROBE_MAX_BYTES (4 * MIB)

/* How long a round waits after the last answer, and longer for each node that is still out. Nodes
 * that are known to be in trouble get the short wait, except on every so many tries. */
#define LONG_WAIT_MS (4 * SECOND_MS)
#define SHORT_WAIT_MS 400
#define WAIT_PER_NODE_MS 4
#define LONG_WAIT_EVERY 8

#define MAX_RETRY_MS (10 * SECOND_MS)
#define EXTRA_ROUNDS 2

/* One node's part in a round. */
struct probe {
    struct node *node;
    const struct node_address *address;
    char head[HEAD_NAME_MAX];
    uint64_t held_bytes;
    struct call *listing, *label; /* the label may be NULL */

    struct error label_error;
    struct id shown; /* by the label, if that is sound */
};

struct probe_round {
    struct cluster *cluster;
    bool everyone, urgent;
    uint64_t deletions; /* the cluster's, before it began */
    int64_t began_ms;
    struct probe *probes;
    struct call *calls;
    size_t count, call_count;
    const struct cancel *cancel;
    size_t troubled;
    bool waits_long;   /* even with the nodes that are in trouble */
    bool cut_short;    /* it gave up without waiting that long */
    bool inconclusive; /* it gave up on nodes that may only be busy with our own transfers */
    bool head_missing, ask_again;
};

static bool gets_long_wait(const struct node *node)
{
    return node->retries % LONG_WAIT_EVERY == LONG_WAIT_EVERY - 1;
}

static void add_probe(struct probe_round *round, struct node *node, uint64_t held_bytes)
{
    struct probe *probe = &round->probes[round->count++];
    struct endpoint *endpoint = node->address->endpoint;

    probe->node = node;
    probe->address = node->address;
    probe->held_bytes = held_bytes;
    memcpy(probe->head, node->head, sizeof(probe->head));
    probe->listing = &round->calls[round->call_count++];
    *probe->listing = (struct call){
        .method = METHOD_LIST,
        .endpoint = endpoint,
        .max_reply_bytes = PROBE_MAX_BYTES,
    };
    snprintf(probe->listing->path, sizeof(probe->listing->path), "%s/", id_hex(&node->id).text);
    if (round->urgent || node->identity == IDENTITY_UNCONFIRMED) {
        probe->label = &round->calls[round->call_count++];
        *probe->label = label_call(endpoint);
    }
    round->troubled += node->trouble != TROUBLE_NONE;
    round->waits_long |= !round->urgent && gets_long_wait(node);
    node->probe_due_ms = NO_DEADLINE;
}

static void plan_round(struct probe_round *round)
{
    struct cluster *cluster = round->cluster;
    uint64_t *held = NULL;

    if (round->everyone) {
        cluster_lock_membership(cluster);
        round->deletions = cluster->deletions;
        held = space_held(cluster);
    }
    cluster_lock(cluster);
    round->began_ms = os_now_ms(cluster->os);
    round->probes = xcalloc(cluster->node_count, sizeof(*round->probes));
    round->calls = xcalloc(2 * cluster->node_count, sizeof(*round->calls));
    for (size_t i = 0; i < cluster->node_count; i++)
        if (held || cluster->nodes[i]->probe_due_ms <= round->began_ms)
            add_probe(round, cluster->nodes[i], held ? held[i] : 0);
    round->waits_long |= round->everyone && 2 * round->troubled > round->count;
    cluster_unlock(cluster);
    if (round->everyone)
        cluster_unlock_membership(cluster);
    free(held);
}

static bool is_pending(const struct probe *probe)
{
    return probe->listing->rc == CALL_PENDING || (probe->label && probe->label->rc == CALL_PENDING);
}

/* While transfers are under way, probes queue behind them, and the transfers themselves find out
 * who is silent. The thread then waits as long as they would; if a person waits, the nodes stay as
 * they were. */
static bool round_is_over(void *context, int64_t quiet_ms)
{
    struct probe_round *round = context;
    struct cluster *cluster = round->cluster;
    size_t pending = 0, trusted = 0;
    int64_t latency_us = 0;
    bool busy;

    if (quiet_ms < SHORT_WAIT_MS)
        return false;
    cluster_lock(cluster);
    for (const struct probe *probe = round->probes; probe < round->probes + round->count; probe++) {
        pending += is_pending(probe);
        trusted += is_pending(probe) && probe->node->trouble == TROUBLE_NONE;
        latency_us = MAX(latency_us, is_pending(probe) ? probe->node->latency_us : 0);
    }
    busy = trusted > 0 && health_transfers_under_way(cluster);
    cluster_unlock(cluster);

    quiet_ms -= (int64_t)(pending * WAIT_PER_NODE_MS) + MIN(4 * latency_us / 1000, SECOND_MS);
    round->cut_short = trusted == 0 && !round->waits_long;
    round->inconclusive = busy && round->urgent;
    if (round->cut_short)
        return quiet_ms >= SHORT_WAIT_MS;
    if (busy && !round->urgent)
        return quiet_ms >= MAX(cluster->shared->settings.io_timeout_ms, LONG_WAIT_MS);
    return quiet_ms >= LONG_WAIT_MS;
}

static bool listing_has(const struct call *listing, const char *name)
{
    for (const char *entry = NULL; (entry = listing_next(listing, entry));)
        if (strcmp(entry, name) == 0)
            return true;
    return false;
}

static bool is_silence(int rc)
{
    return rc == -EHOSTUNREACH || rc == -ETIMEDOUT;
}

static bool lacks_only_label(const struct probe *probe)
{
    return probe->listing->rc == 0 && probe->label &&
           (probe->label->rc == -ENOENT || probe->label_error.code == -EBADMSG);
}

/* The trouble that the answers show, and why. */
static enum node_trouble diagnose(const struct probe *probe, const char **reason)
{
    const struct call *label = probe->label, *listing = probe->listing;

    /* A proxy that answers everything with a page of its own shows no label, not a foreign one. */
    if (listing->rc == -EPROTO && id_is_none(&probe->shown)) {
        *reason = listing->reason;
        return TROUBLE_REFUSING;
    }
    if (label && label->rc == 0 && !id_equal(&probe->shown, &probe->node->id)) {
        *reason = probe->label_error.code ? probe->label_error.message
                                          : "it has the label of another node of this volume";
        return TROUBLE_FOREIGN;
    }
    if (location_is_left_out(probe->address->location)) {
        *reason = "a recovery on a copy of the nodes left it out";
        return TROUBLE_BLANK;
    }
    if (label && label->rc == -ENOENT) {
        *reason = lacks_only_label(probe) ? "its data is there, but its label is gone"
                                          : "is its disk mounted? It has no label";
        return TROUBLE_BLANK;
    }
    if (listing->rc == -ENOENT) {
        *reason = "it has a label, but its directory is gone";
        return TROUBLE_BLANK;
    }
    if (listing->rc < 0 || (label && label->rc < 0)) {
        const struct call *failed = listing->rc < 0 ? listing : label;

        *reason = failed->reason;
        return is_silence(failed->rc) ? TROUBLE_SILENT : TROUBLE_REFUSING;
    }
    return TROUBLE_NONE;
}

static bool has_improved(const struct node_facts *before, const struct node_facts *now)
{
    return now->free_bytes > before->free_bytes ||
           (before->write_refusal != REFUSAL_NONE && now->write_refusal == REFUSAL_NONE);
}

/* The label is the node's own, and authentic. */
static void compare_label_key(struct labels *labels, struct node *node, const struct buffer *label)
{
    enum label_key key = LABEL_CURRENT;
    struct cursor shown;
    struct id owner;

    if (envelope_peek(ENVELOPE_LABEL, label, &owner, &shown, NULL) < 0)
        return;
    if (!wrapped_key_is(&labels->key, shown.at, shown.left)) {
        wrapped_key_set(&labels->other_key, shown.at, shown.left);
        key = LABEL_OUTDATED;
    }
    node->dirty |= node->label != key;
    node->label = key;
}

/* A drive that drops off its bus no longer tells what it is, though its filesystem is still there.
 */
static void take_facts(struct node *node, const struct node_facts *facts)
{
    struct drive known = node->facts.drive;
    bool is_gone = facts->disk == node->facts.disk && known.serial[0] && !facts->drive.serial[0];

    node->facts = *facts;
    if (is_gone)
        node->facts.drive = known;
    node->dirty |= strcmp(known.serial, node->facts.drive.serial) != 0 ||
                   strcmp(known.path, node->facts.drive.path) != 0 ||
                   strcmp(known.host, node->facts.drive.host) != 0;
}

static void take_success(struct probe_round *round, const struct probe *probe)
{
    struct cluster *cluster = round->cluster;
    const struct call *listing = probe->listing;
    struct node *node = probe->node;
    bool went_back = probe->head[0] && strcmp(probe->head, node->head) == 0 &&
                     !listing_has(listing, probe->head);

    round->head_missing |=
        went_back || (node->trouble != TROUBLE_NONE && node->speed == SPEED_NORMAL);
    if (probe->label) {
        node->identity = IDENTITY_CONFIRMED;
        if (round->began_ms >= node->labelled_ms)
            compare_label_key(&cluster->labels, node, &probe->label->reply);
    }
    node->doubt = DOUBT_NONE;
    health_note_latency(node, listing->took_us);
    health_set(cluster, node, TROUBLE_NONE, NULL);
    if (node->write_refusal != REFUSAL_NONE && has_improved(&node->facts, &listing->facts)) {
        node->test.due_ms = 0;
        worker_wake(cluster->tester);
    }
    if (round->everyone) {
        node->measured_bytes =
            space_measured(cluster, node, &listing->facts, probe->held_bytes, round->deletions);
        take_facts(node, &listing->facts);
    }
    /* A follower may well be allowed only to read. */
    node->facts.write_refusal =
        cluster->shared->follower ? REFUSAL_NONE : listing->facts.write_refusal;
    if (went_back)
        node->head[0] = '\0';
    if (went_back || !listing_has(listing, FRAGMENT_DIRECTORY)) {
        health_want_listing(cluster, node);
        if (!probe->label)
            health_want_probe(cluster, node);
    }
}

/* Returns whether the node's condition stays as it is for now. */
static bool gets_another_chance(struct probe_round *round, const struct probe *probe)
{
    const struct call *late = probe->listing->rc < 0 ? probe->listing : probe->label;
    struct node *node = probe->node;

    if (node->heard_ms > round->began_ms) {
        node->doubt = DOUBT_NONE;
        return true;
    }
    if (late->rc != -ETIMEDOUT)
        return false;
    if (node->trouble != TROUBLE_NONE)
        return node->trouble == TROUBLE_SLOW && node->speed == SPEED_TOO_SLOW && round->cut_short;
    if (round->inconclusive)
        return true;
    if (round->urgent || node->doubt == DOUBT_OVERDUE)
        return false;
    node->doubt = DOUBT_OVERDUE;
    round->ask_again = true;
    health_want_probe(round->cluster, node);
    return true;
}

static void take_failure(struct cluster *cluster, struct node *node, enum node_trouble trouble,
                         const char *reason)
{
    int64_t backoff_ms = (int64_t)PROBE_RETRY_MS << MIN(node->retries, 30);

    node->errors += node->trouble == TROUBLE_NONE;
    node->identity = IDENTITY_UNCONFIRMED;
    node->retries++;
    health_set(cluster, node, trouble, reason);
    node->probe_due_ms = NO_DEADLINE;
    if (backoff_ms < cluster->shared->settings.probe_interval_ms || gets_long_wait(node))
        node->probe_due_ms = os_now_ms(cluster->os) + MIN(backoff_ms, MAX_RETRY_MS);
}

static void take_answers(struct probe_round *round, const struct probe *probe)
{
    const char *reason = NULL;
    enum node_trouble trouble = diagnose(probe, &reason);

    if (trouble == TROUBLE_NONE) {
        take_success(round, probe);
    } else if (trouble != TROUBLE_SILENT && !probe->label) {
        /* Only the label tells a blank disk from one that has moved. */
        node_raise_doubt(probe->node);
        round->ask_again = true;
        health_want_probe(round->cluster, probe->node);
    } else if (trouble != TROUBLE_SILENT || !gets_another_chance(round, probe)) {
        enum node_remains remains = lacks_only_label(probe) ? REMAINS_DIRECTORY : REMAINS_NONE;

        round->cluster->version += probe->node->remains != remains;
        probe->node->remains = remains;
        take_failure(round->cluster, probe->node, trouble, reason);
    }
}

static void judge_round(struct probe_round *round)
{
    struct cluster *cluster = round->cluster;

    for (struct probe *probe = round->probes; probe < round->probes + round->count; probe++)
        if (probe->label && probe->label->rc == 0)
            label_open(cluster->shared->keys, &probe->label->reply, &probe->shown,
                       &probe->label_error);
    cluster_lock(cluster);
    for (struct probe *probe = round->probes; probe < round->probes + round->count; probe++)
        if (probe->node->address == probe->address && !node_is_forgotten(cluster, probe->node))
            take_answers(round, probe);
    for (struct probe *probe = round->probes; probe < round->probes + round->count; probe++)
        if (!id_is_none(&probe->shown) && !id_equal(&probe->shown, &probe->node->id))
            round->ask_again |=
                discovery_follow_label(cluster, probe->address, &probe->shown, round->began_ms);
    cond_broadcast(&cluster->probed);
    cluster_unlock(cluster);
}

/* Returns whether some nodes should be asked again at once. */
static bool run_round(struct probe_round round)
{
    struct cluster *cluster = round.cluster;
    const struct call_limits limits = {
        .is_over = round_is_over, .context = &round, .reserves = true, .cancel = round.cancel
    };

    plan_round(&round);
    transport_call(cluster->shared->transport, round.calls, round.call_count, &limits);
    if (!cancelled(round.cancel))
        judge_round(&round);
    calls_free(round.calls, round.call_count);
    free(round.probes);
    if (round.head_missing)
        event_post(&cluster->shared->events, EVENT_HEAD_MISSING);
    return round.ask_again;
}

int probe_nodes(struct cluster *cluster, enum probe_scope scope, const struct cancel *cancel)
{
    struct probe_round round = {
        .cluster = cluster,
        .everyone = scope != PROBE_DUE,
        .urgent = scope == PROBE_URGENT,
        .waits_long = scope == PROBE_LONG_WAIT,
        .cancel = cancel,
    };

    /* Further rounds read the labels that are in question, confirm moves and ask the late again. */
    for (int extra = 0; run_round(round) && extra < EXTRA_ROUNDS; extra++)
        round.everyone = false;
    if (cancelled(cancel))
        return -EINTR;
    if (scope != PROBE_DUE) {
        disks_review(cluster);
        cluster_lock(cluster);
        health_run_timers(cluster, os_now_ms(cluster->os));
        cluster->rounds++;
        worker_wake(cluster->lister);
        cluster_unlock(cluster);
    }
    return records_save(cluster);
}
