/* One run of liquidfsck over a volume: what it looks at, and what it has found. */
#pragma once

#include "admin/subtree.h"

enum severity {
    NOTICE,
    DAMAGE,
    MENDED,
};

struct inspection {
    struct volume *volume;
    struct job *job;
    bool mend, deep, local;
    uint64_t root; /* of the subtree */

    json_t *findings, *damaged_paths;
    json_t *lost_paths; /* of the damaged: those in objects that the records call lost */
    uint64_t counts[MENDED + 1];
    uint64_t checked_objects, checked_bytes, orphans;
    uint64_t bad_fragments;
    struct number_set broken; /* objects of which some part may not be readable */
    struct number_set
        corrupt; /* of those: the ones whose only copy is staged, and has wrong bytes */
};

/* Returns the finding, for more keys. Past a limit it is only counted, and the result is NULL,
 * which jansson's setters accept. */
json_t *inspection_add(struct inspection *inspection, enum severity severity, const char *kind,
                       const char *format, ...) PRINTF_LIKE(4, 5);

/* Every object against the listings or, if deep, symbol by symbol. */
int inspect_objects(struct inspection *inspection, struct error *err);

/* Whether the records leave too few fragments of the object, even with the silent nodes';
 * or its only copy is corrupt. */
bool inspection_is_lost(struct inspection *inspection, uint64_t id);

/* Names the files that the broken objects leave unreadable. */
int inspect_paths(struct inspection *inspection, struct error *err);
