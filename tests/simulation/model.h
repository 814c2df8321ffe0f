/* What the tree should hold. Every change makes a new version, and all versions are kept. A crash,
 * a recovery or a follower must show one of them, whole, and the checks say which ones it may be.
 *
 * The tree is small, so that operations meet: a few directories, with a few names in each. */
#pragma once

#include "volume/files/snapshots.h"

#define DIRECTORIES 2 /* below the root; they are the first paths */
#define NAMES 4       /* of files, in each directory and in the root */
#define PATHS (DIRECTORIES + (DIRECTORIES + 1) * NAMES)
#define SNAPSHOTS 3

#define XATTR_NAME "user.tag"

/* Hard links are equal entries. */
struct entry {
    uint32_t identity; /* 0 if the path does not exist; no two files ever have the same */
    uint32_t mode;
    uint32_t tag; /* its extended attribute; 0 for none */
    uint64_t ino; /* 0 until it has been seen */
    size_t size;
    const uint8_t *data; /* never changed, so the same address means the same bytes */
};

/* A snapshot is named after the number of the version that taking it made. */
struct kept_version {
    const struct version *of;
    struct snapshot snapshot; /* its name, and its id once it has been taken */
};

struct version {
    unsigned number;
    const struct version *parent;
    int64_t made_us;
    uint64_t fingerprint; /* 0 until it has been seen */
    uint64_t tree_fingerprint;
    bool refused; /* the change is known to have failed */
    struct entry entries[PATHS];
    struct kept_version *snapshots[SNAPSHOTS]; /* NULL for a free place */
};

/* What a volume shows, without the files' data. */
struct view {
    struct sighting {
        uint64_t ino, size;
        uint32_t mode, nlink, tag;
    } at[PATHS];
    uint64_t tree_fingerprint; /* covers the times too */
    uint64_t fingerprint;      /* and the snapshots' names, so it tells all versions apart */
};

const char *path_text(size_t path);
const char *path_name(size_t path);

/* The inode of the path's directory; 0 if that does not exist. */
uint64_t path_directory(const struct version *version, size_t path);
bool path_is_in(size_t path, size_t directory);

/* A copy of `parent`, to be changed. Without a parent, the empty tree. */
struct version *version_derive(const struct version *parent);

/* Whether `ancestor` is the version, or on the way to it. NULL is on the way to all. */
bool version_includes(const struct version *version, const struct version *ancestor);

/* Whether some file of the version has those very bytes. */
bool version_holds(const struct version *version, const uint8_t *data);

void version_create(struct version *version, size_t path, uint32_t mode);

/* Gives all links of a file the entry. */
void version_update(struct version *version, const struct entry *entry);

/* Gives the file a new size, and returns its bytes for changing. */
uint8_t *version_rewrite(struct version *version, size_t path, size_t size);

/* Gives the version the tree of a snapshot. */
void version_restore(struct version *version, const struct version *kept);

/* Whether some version has been seen that is this one, less that snapshot. Nothing could tell the
 * two apart. */
bool version_recurs_without(const struct version *version, size_t snapshot);
void version_drop_snapshot(struct version *version, size_t snapshot);

int view_take(struct files *files, struct view *out);

/* Gives the snapshot's tree with the inode numbers of the live one. Adding *ino_offset to those
 * gives its own. */
int view_take_snapshot(struct files *files, const char *name, struct view *out,
                       uint64_t *ino_offset);
bool view_shows_tree(const struct view *view, const struct version *version);

/* Whether the view shows that version. The first to do so gives it its inode numbers and its
 * fingerprint. */
bool view_shows(const struct view *view, struct version *version);

/* The version that the view shows, or NULL. */
struct version *view_identify(const struct view *view);
