/* When the volume was last scrubbed, and what that found.
 *
 * The background scrub takes each object as it falls due. It counts as one scrub from its first
 * object until every object has been verified or written since then. */
#pragma once

#include "repair/env.h"

struct scrub_findings {
    uint64_t objects, read_bytes;
    uint64_t bad_fragments;      /* corrupt or gone */
    uint64_t unreadable_objects; /* with too few good fragments at hand */
    uint64_t unverified_objects; /* of which some fragment got no verdict */
};

struct scrub_status {
    int64_t ended_wall_ms; /* of the last whole scrub; 0 if there has been none */
    struct scrub_findings found;
    int64_t oldest_ms; /* the longest that an object has gone without being verified */
    bool has_unknown;  /* a recovery or a promotion does not learn when an object was verified */
};

struct scrub_status scrub_record_read(const struct repair_env *env);

/* Adds an object of the background scrub, which was begun at that volume time. Only the repair
 * thread may call. */
void scrub_record_add(const struct repair_env *env, int64_t began_ms,
                      const struct scrub_findings *found);

/* A scrub of everything has ended. */
void scrub_record_finish(const struct repair_env *env, const struct scrub_findings *found);

void scrub_findings_add(struct scrub_findings *sum, const struct scrub_findings *part);

/* A clause such as "found 2 bad fragments in 5 GiB". */
void scrub_findings_describe(const struct scrub_findings *found, struct buffer *text);
