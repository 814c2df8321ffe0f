#pragma once

#include <jansson.h>

#include "volume/parts.h"
#include "volume/volume.h"

/* The commands of `liquidctl node`. `request` has "nodes": lines as address_format() writes them,
 * and may have "force" and "dry-run". Each puts what the user should read in reply's "text". The
 * caller has checked that VOLUME is not stale, and syncs afterwards. */
int nodes_list(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
               struct error *err);

/* "old": a location or a node's number, with at most one node; or "blank": true for all those. */
int nodes_replace(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                  struct error *err);

/* Takes back disks of this volume, with what they hold. */
int nodes_attach(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                 struct error *err);

/* "spare": bool; "k": optional. */
int nodes_add(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
              struct error *err);

/* "k": optional. */
int nodes_remove(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                 struct error *err);

/* One of "survive", "survive-domains" and "k", and no nodes. */
int nodes_reshape(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                  struct error *err);
