/* Objects, which of their fragments are missing, and names that wait to be deleted.
 * meta/meta.h has the common rules.
 *
 * There is no row per fragment. Stored objects of one group and class that lack the same
 * fragments form a cohort, so the loss of a node, the repair queue and status all cost a row per
 * cohort, however many objects there are. */
#pragma once

#include "meta/meta.h"
#include "util/slots.h"

/* The values of these two are stored. */
enum object_class {
    CLASS_DATA = 0,
    CLASS_SMALL = 1, /* small files, for a narrow code */
    CLASS_LOG = 2,   /* metadata: named by heads, not by extents */
};

enum object_state {
    OBJECT_OPEN = 0,
    OBJECT_SEALED = 1,
    OBJECT_STORED = 2,
};

struct meta_object {
    uint64_t id;
    enum object_class class;
    enum object_state state;
    uint64_t size;
    uint64_t live_bytes; /* that extents refer to, each byte counted once */

    bool staged; /* it has a copy in the staging area */
    uint64_t staged_checksum;

    /* Once stored: */
    struct id name;
    uint32_t group;
    uint64_t packed_bytes, fragment_bytes;
    uint32_t symbol_bytes, compression;
    uint8_t hash[16];
    uint64_t cohort;
    int64_t repaired_ms, scrubbed_ms; /* in volume time */
};

typedef int meta_object_fn(void *context, const struct meta_object *object);

/* Adds an empty object that is open and staged. */
int meta_object_new(struct meta *meta, enum object_class class, uint64_t *id);
int meta_object_get(struct meta *meta, uint64_t id, struct meta_object *out);

/* Stores the size, staged and staged_checksum, and seals the object if its state says so. */
int meta_object_stage(struct meta *meta, const struct meta_object *object);

/* Records an upload or a move: the size, the fields under "once stored", and what is missing.
 * The new name leaves the garbage, and the former one, if any, enters it. A log object that is
 * not there yet is added, under a new id if object->id is 0. */
int meta_object_store(struct meta *meta, struct meta_object *object, const struct slots *missing);

/* Removes an object that no extent refers to, and puts its name in the garbage; otherwise gives
 * -EBUSY. One that the present dump may refer to stays: if it is stored, the call succeeds and the
 * next dump drops it. */
int meta_object_drop(struct meta *meta, uint64_t id);

/* With `keep`, the names of the objects that exist now never enter the garbage, since a commit that
 * a rollback passed over may need them. Once dropped they are orphans. Without, that ends. */
int meta_objects_keep(struct meta *meta, bool keep);

/* Up to `limit` objects with ids above `after`, in order. */
int meta_objects(struct meta *meta, uint64_t after, size_t limit, meta_object_fn *visit,
                 void *context);
int meta_objects_staged(struct meta *meta, meta_object_fn *visit, void *context);
int meta_objects_of_log(struct meta *meta, meta_object_fn *visit, void *context);

/* Stored objects with live data, the emptiest first, that are at most `percent` live or that hold
 * fewer than `small_bytes`. */
int meta_objects_sparse(struct meta *meta, unsigned percent, uint64_t small_bytes, size_t limit,
                        meta_object_fn *visit, void *context);

/* The parts of an object that extents refer to, merged and in order, from `offset` on. */
typedef int meta_range_fn(void *context, uint64_t offset, uint64_t length);
int meta_object_live_ranges(struct meta *meta, uint64_t id, uint64_t offset, meta_range_fn *visit,
                            void *context);

/* Each inode that refers to the object, once; and once for each snapshot in which it does. */
typedef int meta_ino_fn(void *context, uint64_t ino);
int meta_object_users(struct meta *meta, uint64_t id, meta_ino_fn *visit, void *context);

/* Points whatever now refers to a range of one object at a copy of it, in snapshots too. No file's
 * times change. The copy may be elsewhere in the same object. */
int meta_object_relocate(struct meta *meta, uint64_t id, uint64_t offset, uint64_t length,
                         uint64_t new_id, uint64_t new_offset);

struct object_range {
    uint64_t object, offset, length;
};

/* Records a compaction: adds a stored object that consists of these ranges, one after the other,
 * and relocates each. What files have dropped since the ranges were read is dead in the copy too.
 * Sets copy->id. */
int meta_object_store_copy(struct meta *meta, struct meta_object *copy, const struct slots *missing,
                           const struct object_range *ranges, size_t count);

struct cohort {
    uint64_t id;
    uint32_t group;
    enum object_class class;
    struct slots missing; /* what the nodes that hold the slots now do not have */
    uint64_t objects, packed_bytes, fragment_bytes;
};

typedef int meta_cohort_fn(void *context, const struct cohort *cohort);

int meta_cohort_get(struct meta *meta, uint64_t id, struct cohort *out);

/* An object, and the fragments that it lacks at that instant: none unless it is stored. */
int meta_object_missing(struct meta *meta, uint64_t id, struct meta_object *object,
                        struct slots *missing);

/* Every cohort that has objects. */
int meta_cohorts(struct meta *meta, meta_cohort_fn *visit, void *context);

/* Its objects, those repaired longest ago first. */
int meta_cohort_objects(struct meta *meta, uint64_t cohort, meta_object_fn *visit, void *context);

/* How many of its objects have an id above `after`. */
int meta_cohort_count_newer(struct meta *meta, uint64_t cohort, uint64_t after, uint64_t *count);

/* The slot has an empty node now: every object of the group lacks that fragment. */
int meta_slot_emptied(struct meta *meta, uint32_t group, uint32_t slot);

/* The next three give -ENOENT if no object has that name any more. */
int meta_object_repaired(struct meta *meta, const struct id *name, const struct slots *written,
                         int64_t now_ms);
int meta_object_scrubbed(struct meta *meta, const struct id *name, int64_t now_ms);

/* A `corrupt` fragment stays missing until it is repaired, whatever listings show. */
int meta_fragment_lost(struct meta *meta, const struct id *name, uint32_t slot, bool corrupt);

int meta_objects_corrupt(struct meta *meta, meta_object_fn *visit, void *context);

/* Those scrubbed longest ago first. */
int meta_objects_by_scrub(struct meta *meta, meta_object_fn *visit, void *context);

/* What one node was seen to hold. Memory does not grow with the number of entries. */
struct meta_listing;

struct listing_result {
    uint64_t lost, found; /* fragments whose record was wrong */
    uint64_t orphans;     /* names that neither an object nor the garbage has */
};

/* Begin before asking the node: objects written or repaired later are left alone. */
int meta_listing_begin(struct meta *meta, uint32_t node, struct meta_listing **out);
int meta_listing_add(struct meta_listing *listing, const struct id *name, uint32_t slot,
                     uint64_t bytes);

/* Only for a whole listing. Corrects the records of the slots that the node holds; a fragment of
 * the wrong size is missing. With `collect`, orphans enter the garbage. */
int meta_listing_apply(struct meta_listing *listing, bool collect, struct listing_result *out);
void meta_listing_free(struct meta_listing *listing);

struct garbage {
    struct id name;
    uint32_t group;      /* delete it from this group's slots, */
    uint32_t node, slot; /* or, if the group is 0, just this fragment */
    bool uploading;
    uint64_t fragment_bytes;
    uint64_t era; /* it may go once the dump of this era is published */
};

/* For a name before its upload starts, so that no listing takes it for an orphan; and again,
 * without `uploading`, if that fails. Opening the database ends every upload. Sets the era.
 * -EEXIST if it is for a group and an object has the name. */
int meta_garbage_put(struct meta *meta, struct garbage *garbage);

/* Oldest first, up to and including `era`, and without those that are being uploaded. */
int meta_garbage_due(struct meta *meta, uint64_t era, struct garbage *out, size_t capacity,
                     size_t *count);
int meta_garbage_forget(struct meta *meta, const struct garbage *garbage);
