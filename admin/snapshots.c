#include "admin/snapshots.h"

#include <inttypes.h>

#include "util/json.h"
#include "util/mem.h"
#include "util/number_set.h"
#include "util/text.h"
#include "util/units.h"
#include "volume/parts.h"
#include "volume/snapshots.h"

/* NULL if there are too few. */
static const char *name_at(const json_t *request, size_t index)
{
    return json_string_value(json_array_get(json_at(request, "names"), index));
}

/* Frees the text. */
static void reply_with(struct volume *volume, json_t *reply, struct buffer *text)
{
    struct snapshot_status status;

    if (snapshots_status(volume->snapshots, &status, NULL) == 0 && status.hidden)
        buffer_printf(text, "%s\n", SNAPSHOTS_HIDDEN_ADVICE);
    json_object_set_new(reply, "text", json_lines((const char *)text->data));
    buffer_free(text);
}

int snapshot_command_create(struct volume *volume, const json_t *request, json_t *reply,
                            struct job *job, struct error *err)
{
    struct buffer text = { 0 };
    struct snapshot snapshot;
    int rc = snapshots_create(volume->snapshots, name_at(request, 0), &snapshot, err);

    (void)job;
    if (rc < 0)
        return rc;
    buffer_printf(&text, "Created snapshot %s.\n", snapshot.name);
    reply_with(volume, reply, &text);
    return 0;
}

static json_t *describe(const struct snapshot *snapshot, uint64_t unique_bytes)
{
    json_t *out = json_object();

    json_put_text(out, "name", snapshot->name);
    json_put_text(out, "time", units_timestamp(snapshot->taken_ms).text);
    json_object_set_new(out, "scheduled", json_boolean(snapshot->scheduled));
    json_put_count(out, "unique_bytes", unique_bytes);
    return out;
}

static void put_table(struct buffer *text, const json_t *list, uint64_t held_bytes)
{
    size_t width = strlen("NAME"), index;
    const json_t *row;

    json_array_foreach (list, index, row)
        width = MAX(width, strlen(json_text_at(row, "name")));
    buffer_printf(text, "%-*s  %-20s  %-7s  %11s\n", (int)width, "NAME", "TAKEN", "EXPIRES",
                  "HOLDS ALONE");
    json_array_foreach (list, index, row)
        buffer_printf(text, "%-*s  %-20s  %-7s  %11s\n", (int)width, json_text_at(row, "name"),
                      json_text_at(row, "time"), json_flag_at(row, "scheduled") ? "yes" : "no",
                      units_size(json_count_at(row, "unique_bytes")).text);
    buffer_printf(text, "Together they hold %s that the files no longer use.\n",
                  units_size(held_bytes).text);
}

static int list_all(struct meta *meta, json_t *list)
{
    struct snapshot *all;
    size_t count;
    int rc = meta_snapshots(meta, &all, &count);
    uint64_t *unique_bytes = xcalloc(count, sizeof(*unique_bytes));

    if (rc == 0)
        rc = meta_snapshots_unique_bytes(meta, all, count, unique_bytes);
    for (size_t i = 0; rc == 0 && i < count; i++)
        json_array_append_new(list, describe(&all[i], unique_bytes[i]));
    free(unique_bytes);
    free(all);
    return rc;
}

int snapshot_command_list(struct volume *volume, const json_t *request, json_t *reply,
                          struct job *job, struct error *err)
{
    struct meta *meta = volume->shared.meta;
    json_t *list = json_put_array(reply, "snapshots");
    struct buffer text = { 0 };
    struct meta_totals totals;
    int rc = list_all(meta, list);

    (void)request, (void)job;
    if (rc == 0)
        rc = meta_totals(meta, &totals);
    if (rc != 0)
        return meta_explain(meta, rc, err);
    json_put_count(reply, "held_bytes", totals.snapshot_bytes);
    if (json_array_size(list) > 0)
        put_table(&text, list, totals.snapshot_bytes);
    else
        buffer_printf(&text, "There are no snapshots.\n");
    reply_with(volume, reply, &text);
    return 0;
}

/* The snapshots that a request names, each once. */
struct named_snapshots {
    struct snapshot *items;
    struct number_set ids;
};

/* The caller frees it, also after a failure. */
static int select_named(struct volume *volume, const json_t *request, struct named_snapshots *out,
                        struct error *err)
{
    const char *name;

    *out = (struct named_snapshots){
        .items = xcalloc(json_array_size(json_at(request, "names")), sizeof(*out->items)),
    };
    for (size_t i = 0; (name = name_at(request, i)); i++) {
        struct snapshot snapshot;
        int rc = snapshots_find(volume->snapshots, name, &snapshot, err);

        if (rc < 0)
            return rc;
        if (!number_set_has(&out->ids, snapshot.id))
            out->items[out->ids.count] = snapshot;
        number_set_add(&out->ids, snapshot.id);
    }
    return 0;
}

static void named_snapshots_free(struct named_snapshots *named)
{
    free(named->items);
    number_set_free(&named->ids);
}

static int count_freed(struct meta *meta, const struct number_set *ids, uint64_t *bytes)
{
    struct snapshot *all;
    size_t count;
    int rc = meta_snapshots(meta, &all, &count);
    bool *chosen = xcalloc(count, sizeof(*chosen));

    for (size_t i = 0; i < count; i++)
        chosen[i] = number_set_has(ids, all[i].id);
    if (rc == 0)
        rc = meta_snapshots_freed_bytes(meta, all, count, chosen, bytes);
    free(chosen);
    free(all);
    return rc;
}

int snapshot_command_dry_run(struct volume *volume, const json_t *request, json_t *reply,
                             struct job *job, struct error *err)
{
    struct meta *meta = volume->shared.meta;
    struct buffer text = { 0 };
    struct named_snapshots chosen;
    uint64_t bytes = 0;
    int rc = select_named(volume, request, &chosen, err);

    (void)job;
    if (rc == 0)
        rc = meta_explain(meta, count_freed(meta, &chosen.ids, &bytes), err);
    if (rc == 0) {
        json_put_count(reply, "freed_bytes", bytes);
        buffer_printf(&text, "Deleting %zu snapshot%s would free %s.\n", chosen.ids.count,
                      plural(chosen.ids.count), units_size(bytes).text);
        reply_with(volume, reply, &text);
    }
    named_snapshots_free(&chosen);
    return rc;
}

int snapshot_command_delete(struct volume *volume, const json_t *request, json_t *reply,
                            struct job *job, struct error *err)
{
    struct buffer text = { 0 };
    struct named_snapshots chosen;
    int rc = select_named(volume, request, &chosen, err);

    if (rc == 0)
        rc = snapshots_delete(volume->snapshots, chosen.items, chosen.ids.count, job, err);
    if (rc == 0) {
        buffer_printf(&text, "Deleted %zu snapshot%s.\n", chosen.ids.count,
                      plural(chosen.ids.count));
        reply_with(volume, reply, &text);
    }
    named_snapshots_free(&chosen);
    return rc;
}

int snapshot_command_restore(struct volume *volume, const json_t *request, json_t *reply,
                             struct job *job, struct error *err)
{
    const char *name = name_at(request, 0);
    struct snapshot chosen, replaced;
    struct buffer text = { 0 };
    int rc = snapshots_find(volume->snapshots, name ? name : "", &chosen, err);

    job_progress(job, "restoring", 0, 0);
    if (rc == 0)
        rc = snapshots_restore(volume->snapshots, &chosen, &replaced, err);
    if (rc != 0)
        return rc;
    buffer_printf(&text, "Restored snapshot %s. What it replaced is now the snapshot %s.\n", name,
                  replaced.name);
    reply_with(volume, reply, &text);
    return 0;
}
