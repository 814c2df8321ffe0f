/* Random changes, compared with three things: a directory of the local filesystem for names and
 * errors, an array per file for bytes, and a second database that is fed only records.
 * A snapshot is compared with a description of the tree from when it was taken. */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "meta/snapshots.h"
#include "tests/support/database.h"
#include "util/hash.h"
#include "util/mem.h"
#include "util/rng.h"

#define SEEDS 4
#define STEPS 5000
#define FILE_BYTES 96
#define OBJECT_BYTES 512
#define NUMBERS_MAX 8192
#define NAMES "abc"
#define SNAPSHOTS_MAX 5

/* Every byte that is written gets a tag of its own; 0 is a hole. */
struct file {
    uint64_t size;
    uint32_t tags[FILE_BYTES];
};

struct kept_tree {
    struct snapshot snapshot;
    char *text;
};

struct model {
    struct rng rng;
    struct database writer, follower;
    struct meta *meta;
    char *local;
    int local_fd;
    struct timespec now;
    uint64_t last_ino, last_object;
    uint32_t last_tag;
    uint64_t open_object, open_bytes;
    bool takes_snapshots;
    struct kept_tree kept[SNAPSHOTS_MAX]; /* the oldest first */
    size_t kept_count;
    struct file files[NUMBERS_MAX];
    uint32_t objects[NUMBERS_MAX][OBJECT_BYTES];
};

/* A name that may or may not exist, in a directory that does. */
struct place {
    uint64_t dir;
    char name[2], path[16];
    struct inode inode; /* its ino is 0 if it does not exist */
};

static struct error err;

static uint64_t draw(struct model *model, uint64_t limit)
{
    return rng_below(&model->rng, limit);
}

static struct place pick_place(struct model *model)
{
    struct place place = { .inode.ino = META_ROOT };
    size_t length = 0;

    do {
        place.dir = place.inode.ino;
        place.name[0] = NAMES[draw(model, strlen(NAMES))];
        length += (size_t)sprintf(place.path + length, "%s%s", length ? "/" : "", place.name);
        if (meta_lookup(model->meta, place.dir, place.name, &place.inode) < 0)
            place.inode = (struct inode){ 0 };
    } while (S_ISDIR(place.inode.mode) && length < 7 && draw(model, 4) > 0);
    return place;
}

static uint64_t pick_file(struct model *model)
{
    for (int attempt = 0; attempt < 10; attempt++) {
        struct place place = pick_place(model);

        if (S_ISREG(place.inode.mode))
            return place.inode.ino;
    }
    return 0;
}

static void agree(int rc, int local_result)
{
    assert_int_equal(-rc, local_result < 0 ? errno : 0);
}

static void do_make(struct model *model)
{
    static const uint32_t kinds[] = { S_IFREG, S_IFREG, S_IFDIR, S_IFDIR, S_IFLNK, S_IFIFO };
    struct place at = pick_place(model);
    uint32_t mode = kinds[draw(model, ARRAY_COUNT(kinds))] | 0700;
    struct inode inode = { .mode = mode };
    int rc = meta_make(model->meta, at.dir, at.name, at.path, model->now, &inode);

    if (S_ISDIR(mode))
        agree(rc, mkdirat(model->local_fd, at.path, 0700));
    else if (S_ISLNK(mode))
        agree(rc, symlinkat(at.path, model->local_fd, at.path));
    else
        agree(rc, mknodat(model->local_fd, at.path, mode, 0));
    if (rc == 0) {
        assert_in_range(inode.ino, model->last_ino + 1, NUMBERS_MAX - 1);
        model->last_ino = inode.ino;
    }
}

/* Some inodes stay, as if they were open. */
static void release(struct model *model, const struct inode *inode)
{
    if (inode->ino && draw(model, 8) > 0)
        assert_zero(meta_inode_release(model->meta, inode->ino));
}

static void do_unlink(struct model *model)
{
    struct place at = pick_place(model);
    bool directory = draw(model, 2);
    struct inode inode = { 0 };
    int rc = meta_unlink(model->meta, at.dir, at.name, directory, model->now, &inode);

    agree(rc, unlinkat(model->local_fd, at.path, directory ? AT_REMOVEDIR : 0));
    release(model, &inode);
}

static void do_link(struct model *model)
{
    struct place from = pick_place(model), to = pick_place(model);
    int rc;

    if (!from.inode.ino)
        return;
    rc = meta_link(model->meta, from.inode.ino, to.dir, to.name, model->now, &to.inode);
    agree(rc, linkat(model->local_fd, from.path, model->local_fd, to.path, 0));
}

static void do_rename(struct model *model)
{
    static const unsigned flags[] = {
        [META_RENAME_NOREPLACE] = RENAME_NOREPLACE, [META_RENAME_EXCHANGE] = RENAME_EXCHANGE
    };
    struct place from = pick_place(model), to = pick_place(model);
    enum rename_mode mode = (enum rename_mode)draw(model, ARRAY_COUNT(flags));
    struct inode replaced;
    int rc =
        meta_rename(model->meta, from.dir, from.name, to.dir, to.name, mode, model->now, &replaced);

    agree(rc, renameat2(model->local_fd, from.path, model->local_fd, to.path, flags[mode]));
    release(model, &replaced);
}

static void do_attributes(struct model *model)
{
    struct place at = pick_place(model), other = pick_place(model);
    int rc;

    if (!at.inode.ino) {
        assert_zero(meta_setting_put(model->meta, at.name, draw(model, 2) ? other.path : NULL));
    } else if (draw(model, 3) == 0) {
        at.inode.uid = (uint32_t)rng_next(&model->rng);
        at.inode.atime.tv_sec = (time_t)rng_next(&model->rng);
        assert_zero(
            meta_setattr(model->meta, at.inode.ino, SET_UID | SET_ATIME, model->now, &at.inode));
    } else if (draw(model, 2) == 0) {
        assert_zero(meta_xattr_set(model->meta, at.inode.ino, other.name, other.path,
                                   draw(model, strlen(other.path) + 1), 0, model->now));
    } else {
        rc = meta_xattr_remove(model->meta, at.inode.ino, other.name, model->now);
        assert_true(rc == 0 || rc == -ENODATA);
    }
}

static void close_object(struct model *model)
{
    if (model->open_object)
        database_store(model->meta, model->open_object, model->open_bytes);
    model->open_object = model->open_bytes = 0;
}

/* Room for `length` bytes at the end of the open object. */
static struct extent allocate(struct model *model, uint64_t length)
{
    if (model->open_bytes + length > OBJECT_BYTES)
        close_object(model);
    if (!model->open_object) {
        assert_zero(meta_object_new(model->meta, CLASS_DATA, &model->open_object));
        assert_in_range(model->open_object, model->last_object + 1, NUMBERS_MAX - 1);
        model->last_object = model->open_object;
    }
    model->open_bytes += length;
    return (struct extent){ 0, length, model->open_object, model->open_bytes - length };
}

static void do_write(struct model *model)
{
    uint64_t ino = pick_file(model), offset = draw(model, FILE_BYTES);
    struct file *file = &model->files[ino];

    for (uint64_t pieces = 1 + draw(model, 3); ino && pieces > 0 && offset < FILE_BYTES; pieces--) {
        struct extent extent = allocate(model, 1 + draw(model, MIN(16, FILE_BYTES - offset)));

        extent.offset = offset;
        assert_zero(meta_write(model->meta, ino, &extent, model->now));
        for (uint64_t i = 0; i < extent.length; i++)
            file->tags[offset++] = model->objects[extent.object][extent.object_offset + i] =
                ++model->last_tag;
        file->size = MAX(file->size, offset);
    }
}

static void do_cut_away(struct model *model)
{
    uint64_t ino = pick_file(model), offset = draw(model, FILE_BYTES);
    uint64_t length = FILE_BYTES - offset;

    if (!ino)
        return;
    if (draw(model, 3) == 0) {
        assert_zero(meta_truncate(model->meta, ino, offset, model->now));
        model->files[ino].size = offset;
    } else {
        length = draw(model, MIN(length, 24));
        assert_zero(meta_punch(model->meta, ino, offset, length, model->now));
    }
    memset(model->files[ino].tags + offset, 0, length * sizeof(uint32_t));
}

static void do_clone(struct model *model)
{
    uint64_t from = pick_file(model), to = pick_file(model), cloned;
    uint64_t source = draw(model, FILE_BYTES), target = draw(model, FILE_BYTES);
    uint64_t asked = draw(model, FILE_BYTES - target), size = model->files[from].size;
    uint64_t length = source < size ? MIN(asked, size - source) : 0;
    bool overlap = from == to && source < target + length && target < source + length;

    if (!from || !to)
        return;
    assert_int_equal(meta_clone(model->meta, from, source, to, target, asked, model->now, &cloned),
                     overlap ? -EINVAL : 0);
    if (overlap || length == 0)
        return;
    assert_int_equal(cloned, length);
    memcpy(model->files[to].tags + target, model->files[from].tags + source,
           length * sizeof(uint32_t));
    model->files[to].size = MAX(model->files[to].size, target + length);
}

/* Moves an object to a new name, or a part of it into another object. */
static void do_relocate(struct model *model)
{
    uint64_t id = model->last_object - draw(model, MIN(model->last_object, 10)), offset;
    struct meta_object object;
    struct extent copy;

    if (meta_object_get(model->meta, id, &object) < 0 || object.state != OBJECT_STORED)
        return;
    if (draw(model, 4) == 0) {
        database_store(model->meta, id, object.size);
        return;
    }
    offset = draw(model, 2) ? 0 : draw(model, object.size);
    copy = allocate(model,
                    draw(model, 2) ? object.size - offset : draw(model, object.size - offset) + 1);
    memcpy(model->objects[copy.object] + copy.object_offset, model->objects[id] + offset,
           copy.length * sizeof(uint32_t));
    assert_zero(meta_object_relocate(model->meta, id, offset, copy.length, copy.object,
                                     copy.object_offset));
    assert_zero(meta_object_get(model->meta, id, &object));
    assert_int_equal(meta_object_drop(model->meta, id), object.live_bytes > 0 ? -EBUSY : 0);
}

/* For each byte of each object: a bit for the live tree, and one for each snapshot, that has it. */
typedef uint8_t user_map[OBJECT_BYTES];
#define LIVE_USER (1 << SNAPSHOTS_MAX)

struct description {
    struct model *model;
    struct meta *meta;
    struct buffer text;
    uint64_t dir;
    user_map *users; /* may be NULL */
    uint8_t user;
};

/* Reads the file in windows of a few extents. Returns how many bytes they cover. */
static uint64_t read_tags(struct description *reader, uint64_t ino, uint32_t tags[FILE_BYTES])
{
    uint64_t mapped_bytes = 0;

    memset(tags, 0, FILE_BYTES * sizeof(*tags));
    for (uint64_t at = 0; at < FILE_BYTES;) {
        uint64_t end = at + 1 + draw(reader->model, 40);
        struct extent extents[3];
        size_t count;

        assert_zero(meta_extents(reader->meta, ino, at, end - at, extents, 3, &count));
        for (const struct extent *e = extents; e < extents + count; e++) {
            assert_true(e->offset >= at && e->length > 0 && e->offset + e->length <= end);
            for (uint64_t i = 0; i < e->length; i++) {
                tags[e->offset + i] = reader->model->objects[e->object][e->object_offset + i];
                if (reader->users)
                    reader->users[e->object][e->object_offset + i] |= reader->user;
            }
            mapped_bytes += e->length;
            at = e->offset + e->length;
        }
        at = count < 3 ? end : at;
    }
    return mapped_bytes;
}

static int count_path(void *context, const char *path)
{
    (void)path;
    ++*(unsigned *)context;
    return 0;
}

/* Leaves out inode numbers, which differ between a snapshot and the live tree. */
static int describe_file(void *context, const char *name, uint64_t cookie,
                         const struct inode *inode)
{
    struct description *out = context;
    uint64_t dir = out->dir;
    uint32_t tags[FILE_BYTES];
    struct inode found;
    unsigned paths = 0;

    assert_zero(meta_lookup(out->meta, dir, name, &found));
    assert_int_equal(found.ino, inode->ino);
    assert_zero(meta_paths(out->meta, inode->ino, count_path, &paths));
    assert_int_equal(paths, S_ISDIR(inode->mode) ? 1 : inode->nlink);
    buffer_printf(&out->text, "\n%" PRIu64 " %s born %jd", cookie, name,
                  (intmax_t)inode->btime.tv_sec);
    database_describe_attributes(out->meta, inode, &out->text);
    if (S_ISREG(inode->mode)) {
        assert_int_equal(read_tags(out, inode->ino, tags), inode->mapped_bytes);
        buffer_printf(&out->text, " %" PRIx64, hash64(tags, sizeof(tags), 0));
    } else if (S_ISDIR(inode->mode)) {
        assert_true(inode->ino == dir || inode->parent == dir);
        out->dir = inode->ino;
        assert_zero(meta_readdir(out->meta, inode->ino, 0, describe_file, out));
        out->dir = dir;
        buffer_printf(&out->text, " end");
    }
    return 0;
}

/* Of the live tree if `snapshot` is NULL. The caller frees the text. */
static char *describe_tree(struct description out, const struct snapshot *snapshot)
{
    struct inode root;

    assert_zero(meta_inode_get(out.meta, META_ROOT, &root));
    if (snapshot) {
        assert_zero(meta_lookup(out.meta, META_ROOT, META_SNAPSHOTS_NAME, &root));
        assert_zero(meta_lookup(out.meta, root.ino, snapshot->name, &root));
    }
    out.dir = root.ino;
    describe_file(&out, ".", 0, &root);
    return (char *)out.text.data;
}

static void assert_tree(struct description out, const struct snapshot *snapshot,
                        const char *expected)
{
    char *found = describe_tree(out, snapshot);

    assert_string_equal(found, expected);
    free(found);
}

static struct description of_writer(struct model *model)
{
    return (struct description){ .model = model, .meta = model->meta };
}

/* The caller then takes the snapshot. */
static struct snapshot *keep_tree(struct model *model)
{
    struct kept_tree *kept = &model->kept[model->kept_count++];

    *kept = (struct kept_tree){ .text = describe_tree(of_writer(model), NULL) };
    sprintf(kept->snapshot.name, "at %jd", (intmax_t)model->now.tv_sec);
    return &kept->snapshot;
}

static void delete_snapshot(struct model *model)
{
    size_t i = draw(model, model->kept_count);

    assert_zero(meta_snapshots_delete(model->meta, &model->kept[i].snapshot.id, 1));
    free(model->kept[i].text);
    memmove(model->kept + i, model->kept + i + 1, (--model->kept_count - i) * sizeof(*model->kept));
}

static void release_changed(void *context, uint64_t ino, const char *name)
{
    struct model *model = context;

    model->last_ino = MAX(model->last_ino, ino);
    assert_true(ino < NUMBERS_MAX);
    if (!name)
        release(model, &(struct inode){ .ino = ino });
}

struct mirror {
    struct model *model;
    const char *dir_path;
    char **first_paths; /* of each inode */
};

static int mirror_file(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    struct mirror below = *(struct mirror *)context;
    struct model *model = below.model;
    struct description reader = of_writer(model);
    char *path = xasprintf("%s/%s", below.dir_path, name), target[META_SYMLINK_MAX + 1];
    char **first = &below.first_paths[inode->ino];

    (void)cookie;
    if (*first)
        assert_zero(linkat(model->local_fd, *first, model->local_fd, path, 0));
    else if (S_ISDIR(inode->mode))
        assert_zero(mkdirat(model->local_fd, path, 0700));
    else if (meta_readlink(model->meta, inode->ino, target) == 0)
        assert_zero(symlinkat(target, model->local_fd, path));
    else
        assert_zero(mknodat(model->local_fd, path, inode->mode, 0));
    free(*first);
    below.dir_path = *first = path;
    read_tags(&reader, inode->ino, model->files[inode->ino].tags);
    model->files[inode->ino].size = inode->size;
    return S_ISDIR(inode->mode) ? meta_readdir(model->meta, inode->ino, 0, mirror_file, &below) : 0;
}

/* Makes the local directory and the arrays anew, from a tree that has been found right. */
static void mirror_tree(struct model *model)
{
    struct mirror mirror = { model, ".", xcalloc(NUMBERS_MAX, sizeof(char *)) };

    if (model->local) {
        close(model->local_fd);
        scratch_dir_remove(model->local);
    }
    model->local = scratch_dir_new();
    model->local_fd = open(model->local, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    assert_zero(meta_readdir(model->meta, META_ROOT, 0, mirror_file, &mirror));
    for (size_t ino = 0; ino < NUMBERS_MAX; ino++)
        free(mirror.first_paths[ino]);
    free(mirror.first_paths);
}

static void restore_snapshot(struct model *model)
{
    const struct kept_tree *kept = &model->kept[draw(model, model->kept_count)];

    assert_zero(meta_snapshot_restore(model->meta, kept->snapshot.id, keep_tree(model),
                                      release_changed, model));
    assert_tree(of_writer(model), NULL, kept->text);
    mirror_tree(model);
}

static void do_snapshot(struct model *model)
{
    uint64_t choice = draw(model, 32);
    bool has_room = model->kept_count < SNAPSHOTS_MAX;

    if (!model->takes_snapshots)
        return;
    if (choice < 4 && has_room)
        assert_zero(meta_snapshot_create(model->meta, keep_tree(model)));
    else if (choice == 4 && has_room && model->kept_count > 0)
        restore_snapshot(model);
    else if (choice > 4 && choice < 9 && model->kept_count > 0)
        delete_snapshot(model);
    else
        assert_true(meta_snapshots_prune(model->meta) >= 0);
}

static void change(struct model *model, uint64_t steps)
{
    static void (*const actions[])(struct model *) = {
        do_make,  do_make,     do_unlink, do_unlink,   do_link,       do_rename,   do_write,
        do_write, do_cut_away, do_clone,  do_relocate, do_attributes, do_snapshot,
    };

    while (steps-- > 0) {
        model->now = (struct timespec){ model->now.tv_sec + 1, (long)draw(model, 1000000000) };
        actions[draw(model, ARRAY_COUNT(actions))](model);
    }
}

static int count_entry(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    (void)name, (void)cookie, (void)inode;
    ++*(unsigned *)context;
    return 0;
}

static int is_path(void *context, const char *path)
{
    return strcmp(path, (char *)context + 1) == 0;
}

static void compare_names(struct model *model, const struct inode *dir, const char *dir_path)
{
    unsigned entries = 0, listed = 0, subdirectories = 0;

    for (char const *letter = NAMES; *letter; letter++) {
        char name[] = { *letter, '\0' }, *path = xasprintf("%s/%s", dir_path, name);
        struct inode inode = { 0 };
        struct stat local;
        int rc = meta_lookup(model->meta, dir->ino, name, &inode);

        agree(rc, fstatat(model->local_fd, path, &local, AT_SYMLINK_NOFOLLOW));
        if (rc == 0) {
            entries++;
            subdirectories += S_ISDIR(inode.mode);
            assert_int_equal(inode.mode & S_IFMT, local.st_mode & S_IFMT);
            assert_int_equal(meta_paths(model->meta, inode.ino, is_path, path), 1);
            if (S_ISLNK(inode.mode))
                assert_int_equal(inode.size, local.st_size);
            assert_int_equal(S_ISDIR(inode.mode) ? inode.parent : inode.nlink,
                             S_ISDIR(inode.mode) ? dir->ino : local.st_nlink);
            if (S_ISDIR(inode.mode))
                compare_names(model, &inode, path);
        }
        free(path);
    }
    assert_zero(meta_readdir(model->meta, dir->ino, 0, count_entry, &listed));
    assert_int_equal(listed, entries);
    assert_int_equal(dir->nlink, 2 + subdirectories);
}

static void compare_file(struct model *model, const struct inode *inode, user_map *users)
{
    struct description reader = { model, model->meta, .users = users, .user = LIVE_USER };
    uint32_t tags[FILE_BYTES];

    assert_int_equal(inode->mapped_bytes, read_tags(&reader, inode->ino, tags));
    assert_memory_equal(tags, model->files[inode->ino].tags, sizeof(tags));
    assert_int_equal(inode->size, model->files[inode->ino].size);
}

static int mark_range(void *context, uint64_t offset, uint64_t length)
{
    bool *seen = context;

    assert_true(offset == 0 || !seen[offset - 1]);
    memset(seen + offset, true, length);
    return 0;
}

static void compare_live_bytes(struct model *model, uint64_t id, const uint8_t *users)
{
    uint64_t live_bytes = 0, from = draw(model, 2) * draw(model, OBJECT_BYTES);
    struct meta_object object = { 0 };
    bool live[OBJECT_BYTES], seen[OBJECT_BYTES] = { 0 };

    for (size_t i = 0; i < OBJECT_BYTES; i++)
        live_bytes += live[i] = users[i] != 0;
    if (meta_object_get(model->meta, id, &object) == 0)
        assert_zero(meta_object_live_ranges(model->meta, id, from, mark_range, seen));
    assert_int_equal(object.live_bytes, live_bytes);
    memset(live, false, from);
    assert_memory_equal(seen, live, sizeof(seen));
}

static uint64_t bytes_held_only_by(const struct model *model, user_map *users, uint64_t set)
{
    uint64_t bytes = 0;

    for (uint64_t id = 1; id <= model->last_object; id++)
        for (size_t i = 0; i < OBJECT_BYTES; i++)
            bytes += users[id][i] && !(users[id][i] & ~set);
    return bytes;
}

static void compare_snapshots(struct model *model, user_map *users)
{
    uint64_t unique[SNAPSHOTS_MAX], freed, set = draw(model, LIVE_USER);
    bool chosen[SNAPSHOTS_MAX];
    struct snapshot *all;
    size_t count;

    assert_zero(meta_snapshots(model->meta, &all, &count));
    assert_int_equal(count, model->kept_count);
    for (size_t i = 0; i < count; i++) {
        assert_tree(
            (struct description){ model, model->meta, .users = users, .user = (uint8_t)(1 << i) },
            &all[i], model->kept[i].text);
        chosen[i] = set >> i & 1;
    }
    assert_zero(meta_snapshots_unique_bytes(model->meta, all, count, unique));
    for (size_t i = 0; i < count; i++)
        assert_int_equal(unique[i], bytes_held_only_by(model, users, UINT64_C(1) << i));
    assert_zero(meta_snapshots_freed_bytes(model->meta, all, count, chosen, &freed));
    assert_int_equal(freed, bytes_held_only_by(model, users, set));
    free(all);
}

static void compare(struct model *model)
{
    user_map *users = xcalloc(model->last_object + 1, sizeof(*users));
    struct inode inode = { 0 };

    for (uint64_t ino = model->last_ino; ino >= META_ROOT; ino--)
        if (meta_inode_get(model->meta, ino, &inode) == 0 && S_ISREG(inode.mode))
            compare_file(model, &inode, users);
    compare_names(model, &inode, ".");
    compare_snapshots(model, users);
    while (meta_snapshots_prune(model->meta) > 0)
        continue;
    assert_int_equal(database_totals(model->meta).snapshot_bytes,
                     bytes_held_only_by(model, users, LIVE_USER - 1));
    for (uint64_t id = 1; id <= model->last_object; id++)
        compare_live_bytes(model, id, users[id]);
    free(users);
}

static int collect_object(void *copies, const struct meta_object *copy)
{
    memcpy(buffer_extend(copies, sizeof(*copy)), copy, sizeof(*copy));
    return 0;
}

static void compare_object(struct meta *meta, const struct meta_object *copy)
{
    struct meta_object object;

    assert_zero(meta_object_get(meta, copy->id, &object));
    assert_memory_equal(&copy->name, &object.name, sizeof(object.name));
    assert_memory_equal(copy->hash, object.hash, sizeof(object.hash));
    assert_true(copy->size == object.size && copy->packed_bytes == object.packed_bytes &&
                copy->fragment_bytes == object.fragment_bytes && copy->group == object.group &&
                copy->symbol_bytes == object.symbol_bytes &&
                copy->compression == object.compression && copy->state == OBJECT_STORED);
}

static void compare_objects(struct meta *meta, struct meta *follower)
{
    struct buffer copies = { 0 };

    assert_zero(meta_objects(follower, 0, SIZE_MAX, collect_object, &copies));
    for (size_t at = 0; at < copies.size; at += sizeof(struct meta_object))
        compare_object(meta, (const void *)(copies.data + at));
    buffer_free(&copies);
}

static void follow(struct model *model, bool whole, const struct buffer *records,
                   const char *expected, const struct meta_totals *dumped, uint64_t newest_snapshot)
{
    struct meta *follower = model->follower.meta;
    struct meta_totals totals;
    struct features features;
    char *found;

    assert_ok(meta_features(model->meta, &features, &err), &err);
    assert_zero(meta_features_add(follower, &features));
    assert_zero(database_replay(follower, whole, records));
    found = database_describe(follower, model->last_ino);
    assert_string_equal(found, expected);
    free(found);
    compare_objects(model->meta, follower);
    totals = database_totals(follower);
    assert_int_equal(totals.inodes, dumped->inodes);
    assert_int_equal(totals.objects, dumped->objects);
    assert_int_equal(totals.live_bytes, dumped->live_bytes);
    assert_int_equal(totals.snapshot_bytes, dumped->snapshot_bytes);
    assert_int_equal(totals.old_rows, dumped->old_rows);
    assert_int_equal(totals.snapshots, dumped->snapshots);
    assert_int_equal(totals.garbage_names, 0);
    for (const struct kept_tree *kept = model->kept; kept < model->kept + model->kept_count; kept++)
        if (kept->snapshot.id <= newest_snapshot)
            assert_tree((struct description){ .model = model, .meta = follower }, &kept->snapshot,
                        kept->text);
}

/* Changes go on at every stage. A commit may be lost before or after it has reached the nodes. */
static void commit(struct model *model)
{
    bool whole = draw(model, 8) == 0, arrives = draw(model, 5) > 0;
    uint64_t newest_snapshot =
        model->kept_count ? model->kept[model->kept_count - 1].snapshot.id : 0;
    struct buffer records = { 0 };
    struct meta_totals totals;
    struct meta_dump *dump;
    char *expected;

    close_object(model);
    assert_ok(meta_dump_begin(model->meta, &dump, &err), &err);
    expected = database_describe(model->meta, model->last_ino);
    totals = database_totals(model->meta);
    change(model, draw(model, 12));
    if (draw(model, 2))
        assert_ok(meta_flush(model->meta, &err), &err);
    assert_ok(meta_dump_tree(dump, whole, database_gather, &records, &err), &err);
    change(model, draw(model, 12));
    assert_ok(meta_dump_objects(dump, whole, database_gather, &records, &err), &err);
    if (arrives)
        follow(model, whole, &records, expected, &totals, newest_snapshot);
    change(model, draw(model, 12));
    if (arrives && draw(model, 4) > 0)
        assert_zero(meta_dump_published(dump));
    meta_dump_free(dump);
    buffer_free(&records);
    free(expected);
}

static void run(uint64_t seed)
{
    struct model *model = xcalloc(1, sizeof(*model));

    model->rng.state = seed;
    model->writer = database_new();
    model->follower = database_new();
    model->meta = model->writer.meta;
    model->last_ino = META_ROOT;
    mirror_tree(model);
    while (model->now.tv_sec < STEPS) {
        model->takes_snapshots = model->now.tv_sec > STEPS / 4;
        change(model, draw(model, 120));
        compare(model);
        commit(model);
        if (draw(model, 8) > 0)
            continue;
        database_reopen(&model->writer);
        model->meta = model->writer.meta;
        assert_database_sound(model->meta);
        assert_database_sound(model->follower.meta);
        assert_zero(meta_inodes_release_all(model->meta));
    }
    while (model->kept_count > 0)
        delete_snapshot(model);
    compare(model);
    assert_zero(database_totals(model->meta).old_rows);
    close(model->local_fd);
    scratch_dir_remove(model->local);
    database_free(&model->writer);
    database_free(&model->follower);
    free(model);
}

/* SEED=N runs other sequences. */
TEST(random_changes_match_the_model_and_reach_a_follower)
{
    const char *chosen = getenv("SEED");
    uint64_t first = chosen ? strtoull(chosen, NULL, 10) : 1;

    for (uint64_t seed = first; seed < first + SEEDS; seed++)
        run(seed);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(random_changes_match_the_model_and_reach_a_follower),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
