/* Finding, making, moving and removing names, and the references that come with them. */
#include <sys/stat.h>

#include "volume/files/internal.h"

#define LISTING_ENDED 1

/* Requires lookup_mutex. A follower's inode can gain extended attributes at any time. One in a
 * snapshot needs no count, since it neither changes nor becomes an orphan. */
static void add_reference(struct files *files, const struct inode *inode)
{
    if (!meta_is_read_only(inode->ino))
        references_add(files->references, inode->ino, inode->has_xattrs || files_follow(files));
}

/* An orphan may be about to go, since its last reference may have been given back. */
static int look_up_itself(struct files *files, uint64_t ino, struct inode *out)
{
    int rc = meta_inode_get(files->meta, ino, out);

    return rc == 0 && out->nlink == 0 ? -ENOENT : rc;
}

int files_lookup(struct files *files, uint64_t dir, const char *name, struct inode *out)
{
    int rc;

    if (strlen(name) > META_NAME_MAX)
        return -ENAMETOOLONG;
    mutex_lock(&files->lookup_mutex);
    rc = strcmp(name, ".") == 0 ? look_up_itself(files, dir, out)
                                : meta_lookup(files->meta, dir, name, out);
    if (rc == 0)
        add_reference(files, out);
    mutex_unlock(&files->lookup_mutex);
    return rc;
}

int files_make(struct files *files, const struct caller *caller, uint64_t dir, const char *name,
               const char *target, struct inode *inode)
{
    int rc = files_check_change(files, dir, CHANGE_ADDS);

    if (rc == 0)
        rc = files_reserve_number(files);
    if (rc < 0)
        return rc;
    mutex_lock(&files->lookup_mutex);
    rc = meta_make_as(files->meta, caller, dir, name, target, os_wall(files->os), inode);
    if (rc == 0)
        add_reference(files, inode);
    if (rc == 0 && !name)
        references_orphan(files->references, inode->ino);
    mutex_unlock(&files->lookup_mutex);
    return rc;
}

int files_link(struct files *files, uint64_t ino, uint64_t dir, const char *name, struct inode *out)
{
    int rc = files_check_change(files, dir, CHANGE_ADDS);

    if (rc == 0)
        rc = files_check_change(files, ino, CHANGE_ALTERS);
    if (rc < 0)
        return rc;
    mutex_lock(&files->lookup_mutex);
    rc = meta_link(files->meta, ino, dir, name, os_wall(files->os), out);
    if (rc == 0)
        add_reference(files, out);
    mutex_unlock(&files->lookup_mutex);
    return rc;
}

struct directory_listing {
    struct files *files;
    files_entry_fn *take;
    void *context;
};

static int list_dot(struct directory_listing *listing, const char *name, uint64_t cookie,
                    uint64_t ino)
{
    const struct inode inode = { .ino = ino, .mode = S_IFDIR };

    return listing->take(listing->context, name, cookie, &inode) ? 0 : LISTING_ENDED;
}

static int list_entry(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    struct directory_listing *listing = context;

    if (!listing->take(listing->context, name, cookie, inode))
        return LISTING_ENDED;
    add_reference(listing->files, inode);
    return 0;
}

int files_list(struct files *files, uint64_t dir, uint64_t after_cookie, files_entry_fn *take,
               void *context)
{
    struct directory_listing listing = { files, take, context };
    struct inode inode;
    int rc = meta_inode_get(files->meta, dir, &inode);

    if (rc == 0 && !S_ISDIR(inode.mode))
        return -ENOTDIR;
    if (rc == 0 && after_cookie == 0)
        rc = list_dot(&listing, ".", 1, dir);
    if (rc == 0 && after_cookie < FILES_LAST_DOT_COOKIE)
        rc = list_dot(&listing, "..", FILES_LAST_DOT_COOKIE, dir == META_ROOT ? dir : inode.parent);
    if (rc == 0) {
        mutex_lock(&files->lookup_mutex);
        rc = meta_readdir(files->meta, dir, after_cookie, list_entry, &listing);
        mutex_unlock(&files->lookup_mutex);
    }
    return MIN(rc, 0);
}

/* Any lookup that still found the name has counted its reference once the mutex is ours. */
static void note_name_removed(struct files *files, const struct inode *inode)
{
    if (inode->nlink > 0)
        return;
    mutex_lock(&files->lookup_mutex);
    references_orphan(files->references, inode->ino);
    mutex_unlock(&files->lookup_mutex);
}

int files_unlink(struct files *files, uint64_t dir, const char *name, bool directory)
{
    struct inode inode;
    int rc = files_check_name_change(files, dir, name);

    if (rc == 0)
        rc = meta_unlink(files->meta, dir, name, directory, os_wall(files->os), &inode);
    if (rc == 0)
        note_name_removed(files, &inode);
    return rc;
}

/* The client's copy of a directory's listing includes "..". */
static void drop_listing(struct files *files, uint64_t dir, const char *name)
{
    struct inode inode;

    if (meta_lookup(files->meta, dir, name, &inode) == 0 && S_ISDIR(inode.mode))
        files_drop_cached(files, inode.ino, 0, 0);
}

int files_rename_whiteout(struct files *files, const struct caller *caller, uint64_t dir,
                          const char *name, uint64_t new_dir, const char *new_name,
                          enum rename_mode mode)
{
    struct inode replaced;
    int rc = files_check_name_change(files, dir, name);

    if (rc == 0)
        rc = files_check_name_change(files, new_dir, new_name);
    if (rc == 0 && caller)
        rc = files_reserve_number(files);
    if (rc == 0)
        rc = meta_rename_whiteout(files->meta, caller, dir, name, new_dir, new_name, mode,
                                  os_wall(files->os), &replaced);
    if (rc == 0 && replaced.ino != 0)
        note_name_removed(files, &replaced);
    if (rc == 0 && dir != new_dir) {
        drop_listing(files, new_dir, new_name);
        if (mode == META_RENAME_EXCHANGE)
            drop_listing(files, dir, name);
    }
    return rc;
}

int files_rename(struct files *files, uint64_t dir, const char *name, uint64_t new_dir,
                 const char *new_name, enum rename_mode mode)
{
    return files_rename_whiteout(files, NULL, dir, name, new_dir, new_name, mode);
}

void files_forget(struct files *files, uint64_t ino, uint64_t count)
{
    if (!meta_is_read_only(ino))
        references_drop(files->references, ino, count);
}

void files_each_referenced(struct files *files, void (*visit)(void *context, uint64_t ino),
                           void *context)
{
    visit(context, META_SNAPSHOTS_DIR);
    references_each(files->references, visit, context);
}
