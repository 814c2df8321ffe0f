#include "tests/simulation/model.h"

#include <assert.h>

#include "tests/simulation/chance.h"
#include "tests/simulation/invariants.h"
#include "tests/simulation/record.h"
#include "util/hash.h"
#include "util/mem.h"

#define ROOT PATHS /* as a path's directory */

static const char *const paths[] = { "/a",   "/b",   "/a/0", "/a/1", "/a/2", "/a/3", "/b/0",
                                     "/b/1", "/b/2", "/b/3", "/0",   "/1",   "/2",   "/3" };

static_assert(ARRAY_COUNT(paths) == PATHS, "each path has a text");

static struct version **versions;
static size_t version_count, version_capacity;

const char *path_text(size_t path)
{
    return paths[path];
}

const char *path_name(size_t path)
{
    return strrchr(paths[path], '/') + 1;
}

static size_t directory_of(size_t path)
{
    return path < DIRECTORIES || path >= PATHS - NAMES ? ROOT : (path - DIRECTORIES) / NAMES;
}

bool path_is_in(size_t path, size_t directory)
{
    return directory_of(path) == directory;
}

uint64_t path_directory(const struct version *version, size_t path)
{
    return directory_of(path) == ROOT ? META_ROOT : version->entries[directory_of(path)].ino;
}

struct version *version_derive(const struct version *parent)
{
    struct version *version = xcalloc(1, sizeof(*version));

    if (parent) {
        memcpy(version->entries, parent->entries, sizeof(version->entries));
        memcpy(version->snapshots, parent->snapshots, sizeof(version->snapshots));
    }
    version->number = (unsigned)version_count;
    version->parent = parent;
    version->made_us = scheduler_now_us();
    versions = xgrow(versions, &version_capacity, version_count + 1, sizeof(*versions));
    return versions[version_count++] = version;
}

bool version_includes(const struct version *version, const struct version *ancestor)
{
    while (version && version != ancestor)
        version = version->parent;
    return version == ancestor;
}

bool version_holds(const struct version *version, const uint8_t *data)
{
    for (size_t path = 0; version && path < PATHS; path++)
        if (version->entries[path].data == data)
            return true;
    return false;
}

void version_create(struct version *version, size_t path, uint32_t mode)
{
    version->entries[path] = (struct entry){ .identity = version->number, .mode = mode };
}

void version_update(struct version *version, const struct entry *entry)
{
    for (size_t path = 0; path < PATHS; path++)
        if (version->entries[path].identity == entry->identity)
            version->entries[path] = *entry;
}

uint8_t *version_rewrite(struct version *version, size_t path, size_t size)
{
    struct entry entry = version->entries[path];
    uint8_t *data = xcalloc(size, 1);

    if (entry.size > 0)
        memcpy(data, entry.data, MIN(size, entry.size));
    entry.data = data;
    entry.size = size;
    version_update(version, &entry);
    return data;
}

static uint32_t links_to(const struct version *version, uint32_t identity)
{
    uint32_t links = 0;

    for (size_t path = 0; path < PATHS; path++)
        links += version->entries[path].identity == identity;
    return links;
}

/* A file that the live tree has lost comes back as another one. */
void version_restore(struct version *version, const struct version *kept)
{
    static uint32_t last_identity = UINT32_MAX / 2; /* above the number of any version */
    const struct version *before = version->parent;

    memcpy(version->entries, kept->entries, sizeof(version->entries));
    for (size_t path = 0; path < PATHS; path++) {
        uint32_t identity = kept->entries[path].identity;

        if (identity == 0 || links_to(before, identity) > 0 ||
            version->entries[path].identity != identity)
            continue;
        last_identity++;
        for (struct entry *link = version->entries; link < version->entries + PATHS; link++) {
            if (link->identity == identity) {
                link->identity = last_identity;
                link->ino = 0;
            }
        }
    }
}

static uint64_t hash_name(const char *name)
{
    return hash64(name, strlen(name), 0);
}

static uint64_t hash_snapshots(const struct version *version)
{
    uint64_t sum = 0;

    for (size_t i = 0; i < SNAPSHOTS; i++)
        sum += version->snapshots[i] ? hash_name(version->snapshots[i]->snapshot.name) : 0;
    return sum;
}

bool version_recurs_without(const struct version *version, size_t snapshot)
{
    uint64_t fingerprint =
        version->fingerprint - hash_name(version->snapshots[snapshot]->snapshot.name);

    for (size_t i = 0; i < version_count; i++)
        if (versions[i]->fingerprint == fingerprint)
            return true;
    return false;
}

void version_drop_snapshot(struct version *version, size_t snapshot)
{
    version->snapshots[snapshot] = NULL;
    version->tree_fingerprint = version->parent->tree_fingerprint;
    version->fingerprint = version->tree_fingerprint + hash_snapshots(version);
}

struct listing {
    struct view *view;
    uint64_t ino_offset;
    size_t directory;
    bool has_xattrs[PATHS];
};

static void add_to_fingerprint(struct listing *listing, size_t path, const struct inode *inode)
{
    const int64_t facts[] = { (int64_t)(inode->ino - listing->ino_offset), inode->mtime.tv_sec,
                              inode->mtime.tv_nsec, inode->ctime.tv_sec, inode->ctime.tv_nsec };

    listing->view->tree_fingerprint += hash64(facts, sizeof(facts), path);
}

static bool take_entry(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    struct listing *listing = context;
    size_t path = 0;

    (void)cookie;
    while (path < PATHS &&
           !(path_is_in(path, listing->directory) && !strcmp(path_name(path), name)))
        path++;
    require(path < PATHS && !listing->view->at[path].ino, NO_WRONG_BYTE,
            "a directory lists \"%s\", which nobody made", name);
    listing->view->at[path] = (struct sighting){
        .ino = inode->ino, .size = inode->size, .mode = inode->mode, .nlink = inode->nlink
    };
    listing->has_xattrs[path] = inode->has_xattrs;
    add_to_fingerprint(listing, path, inode);
    return true;
}

static int take_tag(struct files *files, struct sighting *sighting)
{
    struct buffer value = { 0 };
    int rc = files_getxattr(files, sighting->ino, XATTR_NAME, &value);

    if (rc == 0 && value.size == sizeof(sighting->tag))
        sighting->tag = load_le32(value.data);
    buffer_free(&value);
    return rc == -ENODATA ? 0 : rc;
}

static int take_tree(struct files *files, uint64_t root_ino, struct view *out)
{
    struct listing listing = { .view = out, .ino_offset = root_ino - META_ROOT, .directory = ROOT };
    struct inode root = { 0 };
    int rc = files_getattr(files, root_ino, &root);

    memset(out, 0, sizeof(*out));
    add_to_fingerprint(&listing, ROOT, &root);
    if (rc == 0)
        rc = files_list(files, root_ino, FILES_LAST_DOT_COOKIE, take_entry, &listing);
    for (listing.directory = 0; listing.directory < DIRECTORIES; listing.directory++)
        if (rc == 0 && out->at[listing.directory].ino)
            rc = files_list(files, out->at[listing.directory].ino, FILES_LAST_DOT_COOKIE,
                            take_entry, &listing);
    for (size_t path = 0; path < PATHS; path++) {
        if (rc == 0 && listing.has_xattrs[path])
            rc = take_tag(files, &out->at[path]);
        if (out->at[path].ino) {
            files_forget(files, out->at[path].ino, 1);
            out->at[path].ino -= listing.ino_offset;
        }
    }
    return rc;
}

static bool take_snapshot_name(void *view, const char *name, uint64_t cookie,
                               const struct inode *inode)
{
    (void)cookie, (void)inode;
    ((struct view *)view)->fingerprint += hash_name(name);
    return true;
}

int view_take(struct files *files, struct view *out)
{
    int rc = take_tree(files, META_ROOT, out);

    out->fingerprint = out->tree_fingerprint;
    return rc < 0 ? rc
                  : files_list(files, META_SNAPSHOTS_DIR, FILES_LAST_DOT_COOKIE, take_snapshot_name,
                               out);
}

int view_take_snapshot(struct files *files, const char *name, struct view *out,
                       uint64_t *ino_offset)
{
    struct inode inode;
    int rc = files_lookup(files, META_ROOT, META_SNAPSHOTS_NAME, &inode);

    if (rc == 0)
        rc = files_lookup(files, inode.ino, name, &inode);
    if (rc != 0)
        return rc;
    *ino_offset = inode.ino - META_ROOT;
    return take_tree(files, inode.ino, out);
}

static bool agrees(const struct sighting *seen, const struct version *version, size_t path)
{
    const struct entry *entry = &version->entries[path];

    if (!entry->identity || !seen->ino)
        return !entry->identity && !seen->ino;
    return (!entry->ino || entry->ino == seen->ino) && entry->mode == seen->mode &&
           entry->tag == seen->tag &&
           (S_ISDIR(entry->mode) ||
            (entry->size == seen->size && links_to(version, entry->identity) == seen->nlink));
}

bool view_shows_tree(const struct view *view, const struct version *version)
{
    if (version->fingerprint && version->tree_fingerprint != view->tree_fingerprint)
        return false;
    for (size_t path = 0; path < PATHS; path++)
        if (!agrees(&view->at[path], version, path))
            return false;
    return true;
}

bool view_shows(const struct view *view, struct version *version)
{
    if (version->refused || !view_shows_tree(view, version) ||
        view->fingerprint != view->tree_fingerprint + hash_snapshots(version))
        return false;
    for (size_t path = 0; path < PATHS; path++)
        version->entries[path].ino = view->at[path].ino;
    version->fingerprint = view->fingerprint;
    version->tree_fingerprint = view->tree_fingerprint;
    return true;
}

/* A version that nobody has seen is a change that is under way, or was when its process died. */
struct version *view_identify(const struct view *view)
{
    for (size_t i = 0; i < version_count; i++)
        if (versions[i]->fingerprint && view_shows(view, versions[i]))
            return versions[i];
    for (size_t i = version_count; i-- > 0;)
        if (view_shows(view, versions[i]))
            return versions[i];
    return NULL;
}
