/* Whether the nodes hold the data of a VOLUME's tree, for those who choose or test a commit. */
#pragma once

#include "util/table.h"
#include "volume/parts.h"
#include "volume/volume.h"

#define DAMAGE_EXAMPLES 3

enum scan_depth {
    SCAN_RECORDS,  /* believe the record of missing fragments */
    SCAN_LISTINGS, /* list the nodes, and read the objects that this leaves in doubt */
    SCAN_READING,  /* list the nodes, and read every object */
};

/* Start from all zeros. A later check replaces the findings, and reads no object again. */
struct damage_report {
    uint64_t damaged_objects;        /* that cannot be decoded now */
    uint64_t damaged_files;          /* with data in those */
    char *examples[DAMAGE_EXAMPLES]; /* some of their paths, escaped; NULL where unused */
    uint32_t missing_nodes;          /* that hold a slot */

    uint64_t read_bytes;
    struct table verified; /* names of objects */
};

/* Writes nothing to the nodes. Finding damage is no failure. */
int damage_scan(struct volume *volume, enum scan_depth depth, struct damage_report *damage,
                struct job *job, struct error *err);

/* How many of the nodes that hold a slot are not up. */
uint32_t damage_missing_nodes(struct volume *volume);

/* Appends words such as "2 files may give I/O errors (/a, /b)". */
void damage_describe(const struct damage_report *damage, struct buffer *out);
void damage_free(struct damage_report *damage);
