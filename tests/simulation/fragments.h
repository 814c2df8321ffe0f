/* The fate of every fragment that was ever stored. It tells a loss that faults have forced from one
 * that the product has caused. */
#pragma once

#include "tests/simulation/bays.h"
#include "tests/simulation/site.h"

enum fate {
    FATE_NEVER_STORED,
    FATE_STORED,
    FATE_DELETED,   /* by the product, or on its word */
    FATE_DESTROYED, /* by a fault, after it was on the disk */
    FATE_UNSYNCED,  /* by a power cut, before it was */
    FATES,
};

void fragments_watch(const struct message *message);

/* Call it before the file goes, or is damaged. Any file will do. `culprit` is for FATE_DELETED. */
void fragments_note_loss(const struct node_file *file, enum fate fate, const struct site *culprit);
bool file_is_fragment(const struct node_file *file);

/* For a file that does not read. Returns whether faults, or another writer's right to delete,
 * explain that. Fails the history if the product has lost it. */
bool fragments_explain_loss(struct site *site, const struct entry *file, bool is_last_writer);

/* Whether faults have taken more from some object than its code bears. With `unseen`, only damage
 * that no listing shows counts. */
bool fragments_any_lost(bool unseen);

/* Whether some disk holds a damaged file, or has lost one without being away. */
bool fragments_any_unseen_damage(void);

/* How many more fragments the file's weakest object can lose, and how many it lacks. A file that
 * has no object on the nodes, or one that is still staged, gives false. */
struct file_safety {
    int margin;
    int known_margin; /* or less, if the volume takes sound fragments for missing */
    unsigned missing;
};

bool fragments_safety(struct site *site, const struct entry *file, struct file_safety *out);

/* Of how many objects the disks hold fragments. */
size_t fragments_count_objects(const struct bays *bays);
