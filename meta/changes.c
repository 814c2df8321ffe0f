/* Tracking what has changed, for the next dump.
 *
 * Inodes, entries, old rows and objects are numbered in the order in which they are made, so a dump
 * finds the new ones by their numbers. Only a change to something that an earlier dump may have
 * emitted needs a row in `change`. That dump may have reached the nodes even if it was never
 * reported published. So a delta applies on top of the last published dump, and on top of any later
 * one. */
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

static bool may_be_dumped(const struct meta *meta, enum change_kind kind, uint64_t owner)
{
    const struct numbers *dumped = &meta->counters.dumped;

    if (kind == CHANGE_SETTING || kind == CHANGE_SNAPSHOT || kind == CHANGE_QUOTA)
        return true;
    return owner < (kind == CHANGE_OLD_ROW ? dumped->old_row : dumped->ino);
}

void db_changed(struct meta *meta, enum change_kind kind, uint64_t owner, struct db_value key)
{
    if (meta->replaying)
        return;
    if (kind == CHANGE_OBJECT)
        object_changed(meta, owner);
    else if (may_be_dumped(meta, kind, owner))
        remember(meta, kind, owner, key, meta->counters.era);
}

void db_parts_changed(struct meta *meta, uint64_t ino)
{
    if (may_be_dumped(meta, CHANGE_INODE, ino))
        db_run(&meta->db,
               "REPLACE INTO change SELECT 3, ino, name, ?2 FROM xattr WHERE ino = ?1 "
               "UNION ALL SELECT 4, ino, start, ?2 FROM extent WHERE ino = ?1",
               INT(ino), INT(meta->counters.era));
}

bool db_dump_needs(const struct meta *meta, const struct meta_object *object)
{
    const struct meta_dump *dump = meta->dump;

    return dump && dump->phase != OBJECTS_DUMPED && object->id < dump->next.object &&
           (object->state == OBJECT_STORED || table_get(&dump->unstored, object->id));
}
