/* Keeping the labels on the key file that the state directory has.
 *
 * Each label of an encrypted volume holds the volume key, wrapped by a key file. A recovery has no
 * other source for it.
 *
 * (1) Every label that a probe reads is compared with the wrapped key of the state directory.
 * (2) The writer rewrites the labels that differ, but only after a new claim. So a copy of the
 *     state directory from before a change of the key file is stale, and cannot undo that change.
 * (3) A promoted follower may have missed such a change. It leaves the labels alone while most of
 *     them differ, until it is given a key file.
 *
 * Locking: any thread may call. */
#pragma once

#include "state/shared.h"

struct cluster;
struct node;

/* The nodes that hold slots, by their labels as they were last seen. */
struct label_counts {
    uint32_t current, outdated; /* of the nodes that are up */
    uint32_t outdated_away;
    bool deferring; /* by rule 3 */
};

struct label_counts relabel_counts(struct cluster *cluster);

/* Appends the last wrapped key that an authentic label showed in place of ours, if any did. */
void relabel_other_key(struct cluster *cluster, struct buffer *out);

/* The state directory has a new wrapped key, so every label is outdated until it is seen. Call it
 * in the transaction that stores the key. */
int relabel_expect(struct cluster *cluster, const struct buffer *wrapped_key);

/* Puts rule 3 in force, or ends it. Durable with the next flush. */
int relabel_defer(struct cluster *cluster, bool defer);

/* Reads every label and rewrites those that may be, as the prober does unasked. Fails if the nodes
 * do not take the claim. */
int relabel_now(struct cluster *cluster, const struct cancel *cancel, struct error *err);

/* The same if there is any doubt, but fails only if the key file would then recover nothing. */
int relabel_confirm(struct cluster *cluster, const struct cancel *cancel, struct error *err);

/* The rest is for cluster/ alone. */
int labels_load(struct cluster *cluster);

/* Requires `commands`. A node that does not take its label is left with LABEL_OUTDATED. */
int labels_send(struct cluster *cluster, struct node *const *nodes, size_t count,
                const struct cancel *cancel);

/* Requires `commands`. Rewrites the outdated labels, unless that would wait for a commit. */
void labels_renew(struct cluster *cluster, const struct cancel *cancel);
