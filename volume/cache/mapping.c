#include "volume/cache/mapping.h"

static int add_part(void *context, const struct extent *extent, const struct meta_object *record)
{
    struct mapping *mapping = context;
    bool staged = record->staged || record->state != OBJECT_STORED;

    if (!staged && (extent->object_offset > record->size ||
                    extent->length > record->size - extent->object_offset))
        return -EIO;
    mapping->parts[mapping->count++] = (struct mapping_part){
        .extent = *extent,
        .object = { record->id, load_le64(record->hash), record->size },
        .symbol_bytes = record->symbol_bytes,
        .staged = staged,
    };
    if (mapping->count == META_LOCATE_MAX)
        mapping->end = extent->offset + extent->length;
    return 0;
}

int mapping_load(struct meta *meta, uint64_t ino, uint64_t offset, uint64_t end,
                 struct mapping *out)
{
    int rc;

    out->count = 0;
    out->end = end;
    rc = meta_locate(meta, ino, offset, end - offset, add_part, out, &out->file_bytes);
    if (rc == 0)
        out->end = MAX(offset, MIN(out->end, out->file_bytes));
    return rc;
}

bool mapping_is_current(struct meta *meta, const struct mapping *mapping)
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
