#include "tests/simulation/changes.h"

#include <linux/falloc.h>
#include <stdarg.h>
#include <stdio.h>

#include "tests/simulation/world.h"
#include "util/mem.h"

#define IMPOSSIBLE 1 /* in this tree; another change is drawn */

static const struct caller root_user;

typedef bool path_test_fn(const struct version *version, size_t path);

static size_t pick(const struct version *version, path_test_fn *test)
{
    size_t found[PATHS], count = 0;

    for (size_t path = 0; path < PATHS; path++)
        if (test(version, path))
            found[count++] = path;
    return count > 0 ? found[below(count)] : PATHS;
}

static bool exists(const struct version *version, size_t path)
{
    return version->entries[path].identity != 0;
}

static bool is_file(const struct version *version, size_t path)
{
    return S_ISREG(version->entries[path].mode);
}

static bool can_be_file(const struct version *version, size_t path)
{
    return path >= DIRECTORIES && path_directory(version, path);
}

static bool is_vacant(const struct version *version, size_t path)
{
    return !exists(version, path) && path_directory(version, path);
}

static bool is_removable(const struct version *version, size_t path)
{
    for (size_t child = 0; child < PATHS; child++)
        if (path_is_in(child, path) && exists(version, child))
            return false;
    return exists(version, path);
}

size_t change_pick_file(const struct version *version)
{
    return pick(version, is_file);
}

/* From here on, a crash may leave the new version. */
PRINTF_LIKE(2, 3) static struct version *begin(struct change *change, const char *format, ...)
{
    char text[128];
    va_list args;

    va_start(args, format);
    vsnprintf(text, sizeof(text), format, args);
    va_end(args);
    change->site->state.latest = change->after = version_derive(change->before);
    tell_detail("%s: version %u: %s", change->site->name, change->after->number, text);
    return change->after;
}

static int forget(struct change *change, int rc, const struct inode *inode)
{
    if (rc == 0)
        files_forget(change->files, inode->ino, 1);
    return rc;
}

static int make(struct change *change)
{
    size_t path = pick(change->before, is_vacant);
    struct inode inode = { .mode = path < DIRECTORIES ? S_IFDIR | 0755 : S_IFREG | 0644 };

    if (path == PATHS)
        return IMPOSSIBLE;
    version_create(begin(change, "make %s", path_text(path)), path, inode.mode);
    return forget(change,
                  files_make(change->files, &root_user, path_directory(change->before, path),
                             path_name(path), NULL, &inode),
                  &inode);
}

int change_unlink(struct change *change, size_t path)
{
    begin(change, "remove %s", path_text(path))->entries[path] = (struct entry){ 0 };
    return files_unlink(change->files, path_directory(change->before, path), path_name(path),
                        path < DIRECTORIES);
}

static int remove_any(struct change *change)
{
    size_t path = pick(change->before, is_removable);

    return path == PATHS ? IMPOSSIBLE : change_unlink(change, path);
}

static int add_link(struct change *change)
{
    size_t from = pick(change->before, is_file), to = pick(change->before, is_vacant);
    struct inode inode;

    if (from == PATHS || to == PATHS || to < DIRECTORIES)
        return IMPOSSIBLE;
    begin(change, "link %s to %s", path_text(from), path_text(to))->entries[to] =
        change->before->entries[from];
    return forget(change,
                  files_link(change->files, change->before->entries[from].ino,
                             path_directory(change->before, to), path_name(to), &inode),
                  &inode);
}

static int move(struct change *change)
{
    const struct version *before = change->before;
    size_t from = pick(before, is_file), to = pick(before, can_be_file);
    struct version *after;
    bool exchange;

    if (from == PATHS || before->entries[from].identity == before->entries[to].identity)
        return IMPOSSIBLE;
    exchange = exists(before, to) && one_in(2);
    after = begin(change, "%s %s and %s", exchange ? "exchange" : "rename", path_text(from),
                  path_text(to));
    after->entries[to] = before->entries[from];
    after->entries[from] = exchange ? before->entries[to] : (struct entry){ 0 };
    return files_rename(change->files, path_directory(before, from), path_name(from),
                        path_directory(before, to), path_name(to),
                        exchange ? META_RENAME_EXCHANGE : META_RENAME_REPLACE);
}

/* Often the end. A file grows to a few of the largest writes. */
static size_t draw_offset(const struct entry *file)
{
    size_t limit = MIN(file->size, 3 * world.max_write_bytes);

    return one_in(2) ? limit : below(limit + 1) + (one_in(8) ? below(8 * KIB) : 0);
}

static size_t draw_length(void)
{
    return one_in(2) ? between(1, world.max_write_bytes) : skewed(world.max_write_bytes);
}

/* Some of it compresses. */
static void draw_bytes(uint8_t *out, size_t bytes)
{
    size_t period = one_in(3) ? MIN(bytes, 251) : bytes;

    rng_fill(scheduler_thread_rng(), out, period);
    for (size_t at = period; at < bytes; at += period)
        memcpy(out + at, out, MIN(period, bytes - at));
}

static int write_bytes(struct change *change)
{
    size_t path = pick(change->before, is_file), offset, bytes = draw_length();
    const struct entry *file = &change->before->entries[path];
    uint8_t *data;

    if (path == PATHS)
        return IMPOSSIBLE;
    offset = draw_offset(file);
    begin(change, "write %s at %zu for %zu", path_text(path), offset, bytes);
    data = version_rewrite(change->after, path, MAX(file->size, offset + bytes)) + offset;
    draw_bytes(data, bytes);
    return files_write(change->files, file->ino, offset, data, bytes, NULL, &change->err);
}

/* Now and then with one bit changed, which only a comparison of all bytes finds. */
static int copy_file(struct change *change)
{
    size_t from = pick(change->before, is_file), to = pick(change->before, is_file);
    const struct entry *source = &change->before->entries[from];
    const struct entry *target = &change->before->entries[to];
    uint8_t *data;

    if (from == PATHS || source->identity == target->identity || source->size == 0 ||
        source->size > world.max_write_bytes || target->size > source->size)
        return IMPOSSIBLE;
    begin(change, "copy %s to %s", path_text(from), path_text(to));
    data = memcpy(version_rewrite(change->after, to, source->size), source->data, source->size);
    data[below(source->size)] ^= one_in(4);
    change->duplicates = true;
    return files_write(change->files, target->ino, 0, data, source->size, NULL, &change->err);
}

static int resize(struct change *change)
{
    size_t path = pick(change->before, is_file);
    const struct entry *file = &change->before->entries[path];
    struct inode inode = { 0 };

    if (path == PATHS)
        return IMPOSSIBLE;
    inode.size = one_in(3) ? 0 : draw_offset(file);
    change->may_do_nothing = inode.size == file->size;
    version_rewrite(begin(change, "truncate %s to %zu", path_text(path), (size_t)inode.size), path,
                    inode.size);
    return files_setattr(change->files, file->ino, SET_SIZE, &inode);
}

static int punch(struct change *change)
{
    size_t path = pick(change->before, is_file), offset, bytes;
    const struct entry *file = &change->before->entries[path];

    if (path == PATHS || file->size == 0)
        return IMPOSSIBLE;
    offset = below(file->size);
    bytes = between(1, file->size - offset);
    begin(change, "punch %s at %zu for %zu", path_text(path), offset, bytes);
    memset(version_rewrite(change->after, path, file->size) + offset, 0, bytes);
    return files_fallocate(change->files, file->ino, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                           offset, bytes);
}

static int share_range(struct change *change)
{
    size_t from = pick(change->before, is_file), to = pick(change->before, is_file);
    const struct entry *source = &change->before->entries[from];
    const struct entry *target = &change->before->entries[to];
    size_t source_offset, offset, bytes;
    uint64_t cloned;

    if (from == PATHS || source->identity == target->identity || source->size == 0)
        return IMPOSSIBLE;
    source_offset = below(source->size);
    bytes = between(1, MIN(source->size - source_offset, world.max_write_bytes));
    offset = draw_offset(target);
    begin(change, "clone %s at %zu for %zu to %s at %zu", path_text(from), source_offset, bytes,
          path_text(to), offset);
    memcpy(version_rewrite(change->after, to, MAX(target->size, offset + bytes)) + offset,
           source->data + source_offset, bytes);
    return files_clone(change->files, source->ino, source_offset, target->ino, offset, bytes,
                       &cloned);
}

static int change_mode(struct change *change)
{
    size_t path = pick(change->before, exists);
    struct entry entry;

    if (path == PATHS)
        return IMPOSSIBLE;
    entry = change->before->entries[path];
    entry.mode ^= (uint32_t)between(1, 0777);
    version_update(begin(change, "chmod %o %s", entry.mode & 0777, path_text(path)), &entry);
    return files_setattr(change->files, entry.ino, SET_MODE, &(struct inode){ .mode = entry.mode });
}

static int change_tag(struct change *change)
{
    size_t path = pick(change->before, exists);
    uint8_t value[sizeof(uint32_t)];
    struct entry entry;

    if (path == PATHS)
        return IMPOSSIBLE;
    entry = change->before->entries[path];
    entry.tag = entry.tag ? 0 : (uint32_t)between(1, UINT32_MAX);
    version_update(begin(change, "tag %s with %u", path_text(path), entry.tag), &entry);
    store_le32(value, entry.tag);
    if (!entry.tag)
        return files_removexattr(change->files, entry.ino, XATTR_NAME);
    return files_setxattr(change->files, &root_user, entry.ino, XATTR_NAME, value, sizeof(value),
                          0);
}

int change_touch(struct change *change)
{
    begin(change, "touch /");
    return files_setattr(change->files, META_ROOT, 0, &(struct inode){ 0 });
}

/* Puts the tree from before the change into that place. */
static struct snapshot *keep_version(struct change *change, size_t place)
{
    struct kept_version *kept = xcalloc(1, sizeof(*kept));

    kept->of = change->before;
    sprintf(kept->snapshot.name, "%u", change->after->number);
    change->after->snapshots[place] = kept;
    return &kept->snapshot;
}

int change_delete_snapshot(struct change *change, size_t snapshot)
{
    const struct kept_version *kept = change->before->snapshots[snapshot];
    int rc;

    if (version_recurs_without(change->before, snapshot))
        return IMPOSSIBLE;
    version_drop_snapshot(begin(change, "delete snapshot %s", kept->snapshot.name), snapshot);
    rc = files_snapshots_delete(change->files, &kept->snapshot, 1);
    if (rc == 0)
        count(COUNT_SNAPSHOT_DELETED);
    engine_prune_soon(change->site->mount);
    return rc;
}

static int change_snapshots(struct change *change)
{
    size_t place = below(SNAPSHOTS);
    const struct kept_version *other = change->before->snapshots[below(SNAPSHOTS)];
    int rc;

    if (!world.takes_snapshots)
        return IMPOSSIBLE;
    if (change->before->snapshots[place])
        return change_delete_snapshot(change, place);
    if (!other || one_in(2)) {
        begin(change, "take a snapshot");
        return files_snapshot_create(change->files, keep_version(change, place));
    }
    version_restore(begin(change, "restore snapshot %s", other->snapshot.name), other->of);
    change->ignores_quotas = true;
    rc = files_snapshot_restore(change->files, other->snapshot.id, keep_version(change, place));
    if (rc == 0)
        count(COUNT_SNAPSHOT_RESTORED);
    return rc;
}

static const struct {
    int (*run)(struct change *change);
    size_t percent;
} kinds[] = {
    { write_bytes, 30 }, { copy_file, 14 },  { make, 16 },       { remove_any, 8 },
    { move, 6 },         { resize, 6 },      { share_range, 5 }, { punch, 4 },
    { add_link, 3 },     { change_mode, 2 }, { change_tag, 2 },  { change_snapshots, 4 },
};

int change_make(struct change *change)
{
    int rc = IMPOSSIBLE;

    while (rc == IMPOSSIBLE) {
        size_t choice = below(100), kind = 0;

        while (choice >= kinds[kind].percent)
            choice -= kinds[kind++].percent;
        rc = kinds[kind].run(change);
    }
    return rc;
}
