/* The volume key, as the database keeps it. */
#include "state/shared.h"

#define NOTE_WRAPPED_KEY "volume.wrapped_key"

int volume_wrapped_key(struct shared_state *shared, struct buffer *out)
{
    int rc = meta_note_get(shared->meta, NOTE_WRAPPED_KEY, out);

    return rc == -ENOENT ? 0 : rc;
}

int volume_put_wrapped_key(struct shared_state *shared, const struct buffer *wrapped)
{
    return meta_note_put(shared->meta, NOTE_WRAPPED_KEY, wrapped->data, wrapped->size);
}
