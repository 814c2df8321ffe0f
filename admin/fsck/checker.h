/* One run of liquidfsck over a volume: what it looks at, and what it has found. */
#pragma once

#include <jansson.h>

#include "state/shared.h"
#include "util/number_set.h"

enum severity {
    NOTICE,
    DAMAGE,
    MENDED,
};

struct finding {
    enum severity severity;
    const char *kind, *message;
    const char *node, *fragment, *cause; /* each may be NULL */
};

struct checker {
    struct shared_state *shared;
    struct meta *meta;
    struct cluster *cluster;
    struct fence *fence;
    struct staging *staging;
    struct repairer *repairer;
    struct collector *collector;
    struct files *files;

    struct job *job;
    bool mend, deep, local;
    uint64_t root; /* of the subtree */

    struct finding *findings;
    size_t finding_count, finding_capacity;
    uint64_t counts[MENDED + 1]; /* also of the findings that were too many to keep */
    uint64_t checked_objects, checked_bytes, orphans, bad_fragments;

    struct number_set broken;  /* objects of which some part may not be readable */
    struct number_set corrupt; /* of those: their only copy is staged, and has wrong bytes */

    /* Each path ends with a NUL. The lost are those of the damaged that no node can bring back. */
    struct buffer damaged_paths, lost_paths;
};

void checker_free(struct checker *checker);

void checker_report(struct checker *checker, enum severity severity, const char *kind,
                    const char *format, ...) PRINTF_LIKE(4, 5);

/* The same with details. The node and the fragment are copied; the kind and the cause are literals.
 */
void checker_report_node(struct checker *checker, const struct finding *details, const char *format,
                         ...) PRINTF_LIKE(3, 4);

/* Adds the findings and the paths. */
void checker_to_json(const struct checker *checker, json_t *out);
