/* Tracking what has changed, for the next dump.
 *
 * Inodes, entries and objects are numbered in the order in which they are made, so a dump finds the
 * new ones by their numbers. Only a change to something that an earlier dump may have emitted needs
 * a row in `change`. That dump may have reached the nodes even if it was never reported published.
 * So a delta applies on top of the last published dump, and on top of any later one. */
#include "meta/changes.h"

#include "meta/objects.h"

static void remember(struct meta *meta, enum change_kind kind, uint64_t owner, struct db_value key,
                     uint64_t era)
{
    db_run(&meta->db, "REPLACE INTO change VALUES (?, ?, ?, ?)", INT(kind), INT(owner), key,
           INT(era));
}

static void object_changed(struct meta *meta, uint64_t id)
{
    const struct meta_dump *dump = meta->dump;

    if (id >= meta->counters.dumped.object)
        return;
    /* A dump emits its objects after the tree. Until it does, it covers their changes too. */
    remember(meta, CHANGE_OBJECT, id, INT(0),
             dump && dump->phase == OBJECTS_WAITING ? dump->era : meta->counters.era);
}

void db_changed(struct meta *meta, enum change_kind kind, uint64_t owner, struct db_value key)
{
    if (meta->replaying)
        return;
    if (kind == CHANGE_OBJECT)
        object_changed(meta, owner);
    else if (kind == CHANGE_SETTING || owner < meta->counters.dumped.ino)
        remember(meta, kind, owner, key, meta->counters.era);
}

bool db_dump_needs(const struct meta *meta, const struct meta_object *object)
{
    const struct meta_dump *dump = meta->dump;

    return dump && dump->phase != OBJECTS_DUMPED && object->id < dump->next.object &&
           (object->state == OBJECT_STORED || table_get(&dump->unstored, object->id));
}
