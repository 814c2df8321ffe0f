#include "repair/scrub_record.h"

#include <inttypes.h>
#include <syslog.h>

#include "state/eventlog.h"
#include "util/text.h"
#include "util/units.h"

/* Each has a time and findings: when it began in volume time, or ended by the wall clock. */
#define NOTE_RUNNING "scrub.running"
#define NOTE_LAST "scrub.last"

/* Leaves `time_ms` alone if there is no such note. */
static struct scrub_findings load(struct meta *meta, const char *key, int64_t *time_ms)
{
    struct scrub_findings found;
    struct buffer note = { 0 };
    bool exists = meta_note_get(meta, key, &note) == 0;
    struct cursor cursor = cursor_over(note.data, note.size);

    if (exists)
        *time_ms = (int64_t)cursor_varint(&cursor);
    found.objects = cursor_varint(&cursor);
    found.read_bytes = cursor_varint(&cursor);
    found.bad_fragments = cursor_varint(&cursor);
    found.unreadable_objects = cursor_varint(&cursor);
    found.unverified_objects = cursor_varint(&cursor);
    buffer_free(&note);
    return found;
}

static void save(struct meta *meta, const char *key, int64_t time_ms,
                 const struct scrub_findings *found)
{
    struct buffer note = { 0 };

    buffer_put_varint(&note, (uint64_t)time_ms);
    buffer_put_varint(&note, found->objects);
    buffer_put_varint(&note, found->read_bytes);
    buffer_put_varint(&note, found->bad_fragments);
    buffer_put_varint(&note, found->unreadable_objects);
    buffer_put_varint(&note, found->unverified_objects);
    meta_note_put(meta, key, note.data, note.size);
    buffer_free(&note);
}

static int take_scrub_time(void *scrubbed_ms, const struct meta_object *object)
{
    *(int64_t *)scrubbed_ms = object->scrubbed_ms;
    return 1;
}

/* The volume time since which every object has been verified or written. */
static int64_t verified_since_ms(const struct repair_env *env)
{
    int64_t scrubbed_ms = volume_time_ms(env->shared);

    meta_objects_by_scrub(env->meta, take_scrub_time, &scrubbed_ms);
    return scrubbed_ms;
}

struct scrub_status scrub_record_read(const struct repair_env *env)
{
    struct scrub_status status = { 0 };
    int64_t since_ms = verified_since_ms(env);

    status.found = load(env->meta, NOTE_LAST, &status.ended_wall_ms);
    status.oldest_ms = MAX(volume_time_ms(env->shared) - since_ms, 0);
    status.has_unknown = since_ms == 0;
    return status;
}

void scrub_record_add(const struct repair_env *env, int64_t began_ms,
                      const struct scrub_findings *found)
{
    struct scrub_findings sum = load(env->meta, NOTE_RUNNING, &began_ms);

    scrub_findings_add(&sum, found);
    sum.unverified_objects = 0; /* they are tried again before it ends */
    if (verified_since_ms(env) >= began_ms)
        scrub_record_finish(env, &sum);
    else
        save(env->meta, NOTE_RUNNING, began_ms, &sum);
}

void scrub_record_finish(const struct repair_env *env, const struct scrub_findings *found)
{
    bool is_clean = found->bad_fragments + found->unreadable_objects == 0;
    struct buffer text = { 0 };

    save(env->meta, NOTE_LAST, os_wall_ms(env->os), found);
    meta_note_put(env->meta, NOTE_RUNNING, NULL, 0);
    scrub_findings_describe(found, &text);
    eventlog_add(env->shared, is_clean ? LOG_INFO : LOG_WARNING, "scrub", "a scrub %s",
                 (const char *)text.data);
    buffer_free(&text);
}

void scrub_findings_add(struct scrub_findings *sum, const struct scrub_findings *part)
{
    sum->objects += part->objects;
    sum->read_bytes += part->read_bytes;
    sum->bad_fragments += part->bad_fragments;
    sum->unreadable_objects += part->unreadable_objects;
    sum->unverified_objects += part->unverified_objects;
}

void scrub_findings_describe(const struct scrub_findings *found, struct buffer *text)
{
    buffer_printf(text, "read %s and found ", units_size(found->read_bytes).text);
    if (found->bad_fragments == 0)
        buffer_printf(text, "no bad data");
    else
        buffer_printf(text, "%" PRIu64 " bad fragment%s", found->bad_fragments,
                      plural(found->bad_fragments));
    if (found->unreadable_objects > 0)
        buffer_printf(text, "; %" PRIu64 " object%s could not be read", found->unreadable_objects,
                      plural(found->unreadable_objects));
    if (found->unverified_objects > 0)
        buffer_printf(text, "; %" PRIu64 " object%s could not be verified",
                      found->unverified_objects, plural(found->unverified_objects));
}
