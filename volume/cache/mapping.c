#include "volume/cache/mapping.h"

static int describe(struct meta *meta, const struct extent *extent, const struct part *previous,
                    struct part *out)
{
    struct meta_object record;
    int rc;

    if (previous && previous->object.id == extent->object) {
        *out = *previous;
    } else {
        rc = meta_object_get(meta, extent->object, &record);
        if (rc < 0)
            return -EIO;
        out->object = (struct cache_object){ record.id, load_le64(record.hash), record.size };
        out->symbol_bytes = record.symbol_bytes;
        out->staged = record.staged || record.state != OBJECT_STORED;
    }
    out->extent = *extent;
    if (!out->staged && (extent->object_offset > out->object.size ||
                         extent->length > out->object.size - extent->object_offset))
        return -EIO;
    return 0;
}

static int load_parts(struct meta *meta, uint64_t ino, uint64_t offset, struct mapping *mapping)
{
    struct extent extents[MAPPING_PARTS_MAX];
    int rc = meta_extents(meta, ino, offset, mapping->end - offset, extents, MAPPING_PARTS_MAX,
                          &mapping->count);

    for (size_t i = 0; rc == 0 && i < mapping->count; i++) {
        rc = describe(meta, &extents[i], i > 0 ? &mapping->parts[i - 1] : NULL, &mapping->parts[i]);
        if (i == MAPPING_PARTS_MAX - 1)
            mapping->end = extents[i].offset + extents[i].length;
    }
    return rc;
}

int mapping_load(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t end,
                 struct mapping *out)
{
    struct inode inode;
    int rc;

    out->count = 0;
    meta_lock(meta);
    rc = meta_inode_get(meta, ino, &inode);
    if (rc == 0) {
        out->file_bytes = inode.size;
        out->end = MAX(offset, MIN(end, inode.size));
        if (out->end > offset)
            rc = load_parts(meta, ino, offset, out);
    }
    meta_unlock(meta);
    return rc;
}

bool mapping_holds(struct meta *meta, const struct mapping *mapping)
{
    for (size_t i = 0; i < mapping->count; i++) {
        const struct cache_object *object = &mapping->parts[i].object;
        struct meta_object record;

        if (meta_object_get(meta, object->id, &record) == 0 &&
            load_le64(record.hash) != object->stamp)
            return false;
    }
    return true;
}
