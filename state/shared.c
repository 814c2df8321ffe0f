#include "state/shared.h"

int volume_wrapped_key(struct shared_state *shared, struct buffer *out)
{
    int rc = meta_note_get(shared->meta, NOTE_WRAPPED_KEY, out);

    return rc == -ENOENT ? 0 : rc;
}

struct object_io volume_io(struct shared_state *shared, const struct cancel *cancel)
{
    return (struct object_io){ .timeout_ms = shared->settings.io_timeout_ms, .cancel = cancel };
}

struct object object_from_record(const struct meta_object *record)
{
    struct object object = {
        .name = record->name,
        .size = record->size,
        .packed_bytes = record->packed_bytes,
        .symbol_bytes = record->symbol_bytes,
        .compression = (enum compression)record->compression,
    };

    memcpy(object.hash, record->hash, sizeof(object.hash));
    return object;
}

void object_into_record(const struct object *object, const struct code *code,
                        struct meta_object *record)
{
    record->name = object->name;
    record->size = object->size;
    record->packed_bytes = object->packed_bytes;
    record->fragment_bytes = object_fragment_bytes(object, code);
    record->symbol_bytes = object->symbol_bytes;
    record->compression = object->compression;
    memcpy(record->hash, object->hash, sizeof(record->hash));
}
