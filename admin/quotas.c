#include "admin/quotas.h"

#include <inttypes.h>
#include <stdio.h>

#include "meta/quotas.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"
#include "volume/files/files.h"
#include "volume/volume.h"

#define ROW_FORMAT "%10s  %10s  %10s  %10s  %s%s\n"

struct named_quota {
    struct quota quota;
    char *path; /* escaped */
};

struct quota_list {
    struct meta *meta;
    struct named_quota *items;
    size_t count, capacity;
};

static int take_path(void *context, const char *path)
{
    *(char **)context = text_escape(path, strlen(path));
    return 1;
}

static char *path_of(struct meta *meta, uint64_t dir)
{
    char *path = NULL;

    meta_paths(meta, dir, take_path, &path);
    return path ? path : xasprintf("inode %" PRIu64, dir);
}

static bool is_exceeded(const struct quota *quota)
{
    return (quota->limit.bytes != QUOTA_NO_LIMIT && quota->used.bytes > quota->limit.bytes) ||
           (quota->limit.inodes != QUOTA_NO_LIMIT && quota->used.inodes > quota->limit.inodes);
}

static struct units_text count_text(uint64_t count)
{
    struct units_text out;

    snprintf(out.text, sizeof(out.text), "%" PRIu64, count);
    return out;
}

static struct units_text limit_text(uint64_t limit, struct units_text (*format)(uint64_t))
{
    return limit == QUOTA_NO_LIMIT ? (struct units_text){ "none" } : format(limit);
}

static void reply_text(json_t *reply, struct buffer *text)
{
    json_object_set_new(reply, "text", json_lines((const char *)text->data));
    buffer_free(text);
}

static void tell_quota(const struct quota *quota, const char *path, struct buffer *text)
{
    const struct amount *limit = &quota->limit, *used = &quota->used;

    if (limit->bytes == QUOTA_NO_LIMIT && limit->inodes == QUOTA_NO_LIMIT) {
        buffer_printf(text, "%s has no quota now.\n", path);
        return;
    }
    buffer_printf(text, "%s uses %s (limit: %s) and %" PRIu64 " inode%s (limit: %s).\n", path,
                  units_size(used->bytes).text, limit_text(limit->bytes, units_size).text,
                  used->inodes, plural(used->inodes), limit_text(limit->inodes, count_text).text);
    if (is_exceeded(quota))
        buffer_printf(text, "It is already over its limit. Nothing was deleted, but it cannot grow "
                            "until enough is removed.\n");
}

static uint64_t limit_at(const json_t *request, const char *key)
{
    return json_at(request, key) ? json_count_at(request, key) : QUOTA_KEEP_LIMIT;
}

static int explain(struct meta *meta, int rc, struct error *err)
{
    if (rc == -ENOTDIR || rc == -ENOENT)
        return error_set(err, rc, "only a directory can have a quota; name one");
    if (rc == -EROFS)
        return error_set(err, rc, "that is in a snapshot; name a directory of the live tree");
    return meta_explain(meta, rc, err);
}

int quota_set_command(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                      struct error *err)
{
    struct meta *meta = volume->shared.meta;
    struct quota quota = { .dir = json_count_at(request, "inode"),
                           .limit = { limit_at(request, "max_bytes"),
                                      limit_at(request, "max_inodes") } };
    struct buffer text = { 0 };
    int rc = files_check_writable(volume->files, err);
    char *path;

    (void)job;
    if (rc == 0)
        rc = explain(meta, meta_quota_set(meta, &quota), err);
    if (rc == 0)
        rc = volume_flush(volume, err);
    if (rc < 0)
        return rc;
    path = path_of(meta, quota.dir);
    tell_quota(&quota, path, &text);
    free(path);
    reply_text(reply, &text);
    return 0;
}

static int gather(void *context, const struct quota *quota)
{
    struct quota_list *list = context;

    list->items = xgrow(list->items, &list->capacity, list->count + 1, sizeof(*list->items));
    list->items[list->count++] = (struct named_quota){ *quota, path_of(list->meta, quota->dir) };
    return 0;
}

static int by_path(const void *a, const void *b)
{
    const struct named_quota *left = a, *right = b;

    return strcmp(left->path, right->path);
}

static void put_limit(json_t *object, const char *key, uint64_t limit)
{
    json_object_set_new(object, key,
                        limit == QUOTA_NO_LIMIT ? json_null() : json_integer((json_int_t)limit));
}

static void list_one(const struct named_quota *named, json_t *array, struct buffer *text)
{
    const struct quota *quota = &named->quota;
    json_t *object = json_object();

    json_put_text(object, "path", named->path);
    json_put_count(object, "inode", quota->dir);
    json_put_count(object, "used_bytes", quota->used.bytes);
    put_limit(object, "max_bytes", quota->limit.bytes);
    json_put_count(object, "used_inodes", quota->used.inodes);
    put_limit(object, "max_inodes", quota->limit.inodes);
    json_array_append_new(array, object);
    buffer_printf(text, ROW_FORMAT, units_size(quota->used.bytes).text,
                  limit_text(quota->limit.bytes, units_size).text,
                  count_text(quota->used.inodes).text,
                  limit_text(quota->limit.inodes, count_text).text, named->path,
                  is_exceeded(quota) ? "  (over its limit)" : "");
}

int quota_list_command(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                       struct error *err)
{
    struct quota_list list = { .meta = volume->shared.meta };
    json_t *array = json_put_array(reply, "quotas");
    struct buffer text = { 0 };
    int rc = meta_explain(list.meta, meta_quotas(list.meta, gather, &list), err);

    (void)request, (void)job;
    if (list.count > 0) {
        qsort(list.items, list.count, sizeof(*list.items), by_path);
        buffer_printf(&text, ROW_FORMAT, "BYTES", "LIMIT", "INODES", "LIMIT", "DIRECTORY", "");
    } else {
        buffer_printf(&text, "%s", rc < 0 ? "" : "No directory has a quota.\n");
    }
    for (size_t i = 0; i < list.count; i++) {
        list_one(&list.items[i], array, &text);
        free(list.items[i].path);
    }
    free(list.items);
    reply_text(reply, &text);
    return rc;
}
