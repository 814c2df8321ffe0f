#include "admin/status/advice.h"

#include <inttypes.h>
#include <stdlib.h>

#include "cluster/confine.h"
#include "util/text.h"

/* The nodes that have one thing wrong with them. */
struct affected {
    uint64_t count;
    const struct peer *first;
};

struct problems {
    struct affected troubles[TROUBLE_FOREIGN + 1];
    struct affected unlabelled, left_out;
    struct affected failing; /* those whose disk may have to go */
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

static bool may_have_failed(const struct peer *peer)
{
    if (peer->trouble == TROUBLE_NONE)
        return peer->write_refusal != REFUSAL_NONE && !refusal_is_for_room(peer->write_refusal);
    return peer->trouble != TROUBLE_BLANK && !peer->lacks_only_label &&
           !location_is_left_out(peer->location);
}

/* `only` may be NULL for all. */
static struct problems find_problems(const struct volume_status *status,
                                     const struct number_set *only)
{
    struct problems problems = { 0 };

    for (const struct peer *peer = status->peers; peer < status->peers + status->peer_count;
         peer++) {
        if ((peer->role != ROLE_MEMBER && peer->role != ROLE_LEAVING) ||
            (only && !number_set_has(only, peer->number)))
            continue;
        if (may_have_failed(peer))
            include(&problems.failing, peer);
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
    struct problems problems = find_problems(status, NULL);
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

/* An address with tags is more than one word, so it is left to the user. */
static void mend_labels(const struct affected *unlabelled, const char *target, struct buffer *text)
{
    const struct node_address *address = unlabelled->first->address;
    char *word =
        shell_quote(strcmp(address->line, address->location) == 0 ? address->line : "NODE");

    name_nodes(text, unlabelled, "has", "have");
    buffer_printf(text,
                  " data, but no sound label. Run 'liquidctl node attach %s %s'%s, which writes a "
                  "new one. ",
                  target, word, unlabelled->count > 1 ? ", and so for each" : "");
    free(word);
}

/* While data cannot be read, a new node has nothing to be filled from. */
static void mend_missing(const struct problems *problems, bool may_replace, const char *target,
                         struct buffer *text)
{
    const struct affected *troubles = problems->troubles;

    if (troubles[TROUBLE_BLANK].count > 0) {
        buffer_printf(text, "Is its disk mounted? ");
        name_nodes(text, &troubles[TROUBLE_BLANK], "is", "are");
        buffer_printf(text, " empty. If a disk is only unmounted, mount it. ");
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
    if (problems->unlabelled.count > 0)
        mend_labels(&problems->unlabelled, target, text);
    if (troubles[TROUBLE_FOREIGN].count > 0) {
        name_nodes(text, &troubles[TROUBLE_FOREIGN], "shows", "show");
        buffer_printf(
            text,
            " the wrong label. Attach the right disk, and do not wipe the one that is there. ");
    }
    if (troubles[TROUBLE_SILENT].count + troubles[TROUBLE_REFUSING].count > 0)
        buffer_printf(text,
                      "Bring back the missing nodes: check their servers, network and disks. ");
    if (troubles[TROUBLE_SLOW].count > 0)
        buffer_printf(text, "Check the load, the network and the disks of the slow nodes. ");
}

static void replace_failed(const struct affected *failing, const char *target, struct buffer *text)
{
    buffer_printf(text,
                  "If the disk of node %u has failed, put an empty one in its place and run "
                  "'liquidctl node replace %s %u'%s. For a new disk at another address, add that "
                  "address. ",
                  failing->first->number, target, failing->first->number,
                  failing->count > 1 ? ", and so for each" : "");
}

void advice_mend_nodes(const struct volume_status *status, const struct number_set *nodes,
                       struct buffer *text)
{
    struct problems problems = find_problems(status, nodes);
    bool all_reads = status->objects.lost + status->objects.unavailable == 0;

    mend_missing(&problems, all_reads, status->target, text);
    for (enum refusal refusal = REFUSAL_NONE + 1; refusal < REFUSAL_COUNT; refusal++)
        if (problems.reads[refusal].count + problems.writes[refusal].count > 0)
            buffer_printf(text, "%s ", remedies[refusal]);
    if (problems.reads[REFUSAL_IO_ERROR].count > 0)
        buffer_printf(text,
                      "'liquidfsck -y --deep %s' rewrites the fragments that lie on bad sectors. ",
                      status->target);
    if (all_reads && problems.failing.count > 0)
        replace_failed(&problems.failing, status->target, text);
}
