#include "admin/status/advice.h"

#include <inttypes.h>

#include "cluster/confine.h"

/* The nodes that have one thing wrong with them. */
struct affected {
    uint64_t count;
    const struct peer *first;
};

struct problems {
    struct affected troubles[TROUBLE_FOREIGN + 1];
    struct affected unlabelled, left_out;
    struct affected reads[REFUSAL_COUNT], writes[REFUSAL_COUNT];
};

static const char *const remedies[REFUSAL_COUNT] = {
    [REFUSAL_FULL] = "Make room on the full nodes' disks, but delete nothing inside a node.",
    [REFUSAL_NO_INODES] = "Free inodes on those disks, but delete nothing inside a node.",
    [REFUSAL_READ_ONLY] = ("See the kernel's log for why the disk is read-only. If it is sound, "
                           "mount it read-write. If it is dying, leave it attached while you "
                           "replace it."),
    [REFUSAL_DENIED] =
        "Correct the owner and the permissions of the node's files, or its credentials.",
    [REFUSAL_ARCHIVED] =
        "Restore the archived keys, and end the lifecycle rule that archives them.",
    [REFUSAL_UNAVAILABLE] = "Check the node's server, and any proxy in front of it.",
    [REFUSAL_IO_ERROR] = "See the logs of the node's server and kernel for the errors.",
};

static void include(struct affected *affected, const struct peer *peer)
{
    if (affected->count++ == 0)
        affected->first = peer;
}

static struct problems find_problems(const struct volume_status *status)
{
    struct problems problems = { 0 };

    for (const struct peer *peer = status->peers; peer < status->peers + status->peer_count;
         peer++) {
        if (peer->role != ROLE_MEMBER && peer->role != ROLE_LEAVING)
            continue;
        if (location_is_left_out(peer->location))
            include(&problems.left_out, peer);
        else
            include(peer->lacks_only_label ? &problems.unlabelled
                                           : &problems.troubles[peer->trouble],
                    peer);
        include(&problems.reads[peer->read_refusal], peer);
        include(&problems.writes[peer->write_refusal], peer);
    }
    return problems;
}

/* "Node A and 2 more", and the verb in the form that fits. */
static void name_nodes(struct buffer *text, const struct affected *affected, const char *singular,
                       const char *plural)
{
    buffer_printf(text, "Node %s", affected->first->location);
    if (affected->count > 1)
        buffer_printf(text, " and %" PRIu64 " more", affected->count - 1);
    buffer_printf(text, " %s", affected->count > 1 ? plural : singular);
}

static void describe(struct buffer *text, const struct affected *affected, const char *what,
                     const char *why)
{
    if (affected->count == 0)
        return;
    buffer_printf(text, " ");
    name_nodes(text, affected, "refuses", "refuse");
    buffer_printf(text, " %s: %s.", what, why ? why : affected->first->reason);
}

/* The node's own words, where the kind of refusal leaves the cause open. */
static const char *words_for(enum refusal refusal, const struct affected *affected, bool writing)
{
    const struct peer *peer = affected->first;
    bool is_vague = refusal == REFUSAL_UNAVAILABLE || refusal == REFUSAL_IO_ERROR ||
                    (refusal == REFUSAL_DENIED && writing);

    if (peer && is_vague && (!writing || peer->read_refusal == REFUSAL_NONE))
        return peer->reason;
    return refusal_words(refusal);
}

void advice_describe_nodes(const struct volume_status *status, struct buffer *text)
{
    struct problems problems = find_problems(status);
    uint64_t away = status->nodes.suspect + status->nodes.lost;

    if (away > 0)
        buffer_printf(text, " %" PRIu64 " of %" PRIu64 " nodes %s missing.", away,
                      away + status->nodes.up, away == 1 ? "is" : "are");
    describe(text, &problems.troubles[TROUBLE_REFUSING], "requests", NULL);
    for (enum refusal refusal = REFUSAL_NONE + 1; refusal < REFUSAL_COUNT; refusal++) {
        const struct affected *reads = &problems.reads[refusal],
                              *writes = &problems.writes[refusal];

        describe(text, reads, "to serve fragments", words_for(refusal, reads, false));
        describe(text, writes, "writes", words_for(refusal, writes, true));
    }
}

/* While data cannot be read, a new node has nothing to be filled from. */
static void mend_missing(const struct problems *problems, bool may_replace, const char *target,
                         struct buffer *text)
{
    const struct affected *troubles = problems->troubles;

    if (troubles[TROUBLE_BLANK].count > 0) {
        buffer_printf(text, "Is its disk mounted? ");
        name_nodes(text, &troubles[TROUBLE_BLANK], "is", "are");
        buffer_printf(text, " blank. If a disk is only unmounted, mount it. ");
        if (may_replace)
            buffer_printf(
                text, "If the disks are new or wiped, run 'liquidctl node replace --blank %s'. ",
                target);
    }
    if (problems->left_out.count > 0) {
        name_nodes(text, &problems->left_out, "was", "were");
        buffer_printf(text, " left out by a recovery on what may be a copy of the nodes. If it is "
                            "no copy, recover again with every node's address. ");
        if (may_replace)
            buffer_printf(
                text, "Otherwise give each a new disk with 'liquidctl node replace %s OLD NEW'. ",
                target);
    }
    if (problems->unlabelled.count > 0) {
        name_nodes(text, &problems->unlabelled, "has", "have");
        buffer_printf(text,
                      " data, but no sound label. Run 'liquidctl node attach %s NODE' for "
                      "each, which writes a new one. ",
                      target);
    }
    if (troubles[TROUBLE_FOREIGN].count > 0) {
        name_nodes(text, &troubles[TROUBLE_FOREIGN], "shows", "show");
        buffer_printf(
            text,
            " the wrong label. Attach the right disk, and do not wipe the one that is there. ");
    }
    if (troubles[TROUBLE_SILENT].count + troubles[TROUBLE_SLOW].count +
            troubles[TROUBLE_REFUSING].count >
        0)
        buffer_printf(text, "Bring back the nodes that 'liquidctl node list %s' shows as missing. ",
                      target);
}

void advice_mend_nodes(const struct volume_status *status, const char *target, struct buffer *text)
{
    const struct node_counts *nodes = &status->nodes;
    struct problems problems = find_problems(status);
    bool all_reads = status->objects.lost + status->objects.unavailable == 0;

    mend_missing(&problems, all_reads, target, text);
    for (enum refusal refusal = REFUSAL_NONE + 1; refusal < REFUSAL_COUNT; refusal++)
        if (problems.reads[refusal].count + problems.writes[refusal].count > 0)
            buffer_printf(text, "%s ", remedies[refusal]);
    if (problems.reads[REFUSAL_IO_ERROR].count > 0)
        buffer_printf(text,
                      "'liquidfsck -y --deep %s' rewrites the fragments that lie on bad sectors. ",
                      target);
    if (all_reads && nodes->suspect + nodes->lost + nodes->unwritable >
                         problems.troubles[TROUBLE_BLANK].count + problems.unlabelled.count +
                             problems.left_out.count)
        buffer_printf(
            text, "Replace a node whose disk has failed with 'liquidctl node replace %s OLD NEW'. ",
            target);
}
