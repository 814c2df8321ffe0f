/* Changing which nodes the volume has, for mkfs and the node commands. The callers decide whether a
 * change is wise. Each change is one transaction; once it is made, the provision is kept. */
#pragma once

#include "cluster/proposal.h"

/* Makes the labelled candidates the members of a new volume. Keeping them is up to the caller. */
int membership_create(struct provision *provision, const struct proposal *proposal,
                      struct error *err);

/* Waits for other commands, and probes the nodes. If it succeeds, nothing else changes the nodes
 * and groups, their roles or their slots until membership_end(). The rest need that. */
int membership_begin(struct cluster *cluster, const struct cancel *cancel, struct error *err);
void membership_end(struct cluster *cluster);

int membership_add_spares(struct provision *provision, struct error *err);

/* Retires the spares among the leavers. With `regroup`, the proposal becomes the wide group. */
int membership_resize(struct provision *provision, const struct proposal *proposal, bool regroup,
                      struct error *err);

/* Each candidate takes the slots and the role of the node that it `replaces`, unless it is that
 * node's own disk. An old node whose address has been taken is forgotten. If its disk comes back
 * after all, it is known by its label. A proposal with losses to survive becomes the wide group. */
int membership_replace(struct provision *provision, const struct proposal *proposal,
                       struct error *err);

/* For a candidate that is the own disk of the node that it `replaces`: the node gets that address,
 * and a label if it lacks a sound one. */
int membership_readdress(struct provision *provision, const struct candidate *candidate,
                         struct error *err);

/* Takes back the candidates, which all keep their ids, and lists what they hold. */
int membership_attach(struct provision *provision, struct error *err);

struct dismissal {
    size_t waiting;  /* leavers that are still needed, and stay */
    size_t given_up; /* leavers that were needed, and were forgotten by force */
};

/* After membership_resize(). Forgets the leavers that held no slot before it, unless a slot or the
 * commit on the nodes still needs them; with `force`, those too. */
int membership_dismiss(struct cluster *cluster, const struct table *leavers, bool force,
                       struct dismissal *out, struct error *err);

/* Whether the line is the address's location and no more. A node then keeps its tags. */
bool line_is_bare(const char *line, const struct node_address *address);
