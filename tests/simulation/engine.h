/* The programs, without their mains: all calls into the product but those of files.h. */
#pragma once

#include <assert.h>
#include <jansson.h>

#include "policy/layout.h"
#include "volume/files/files.h"

#define STATE_DIR "/volume"
#define WORDS_MAX 800

struct words {
    const char *items[WORDS_MAX];
    size_t count;
};

static inline void words_add(struct words *words, const char *word)
{
    assert(words->count < WORDS_MAX);
    words->items[words->count++] = word;
}

struct mkfs_options {
    struct words nodes, settings;
    uint32_t k; /* 0 for the default */
    struct survive survive;
    bool raptorq;
    const char *key_file;
};

int engine_mkfs(struct os *os, const struct mkfs_options *options, struct error *err);

struct mount {
    struct volume *volume;
    struct files *files;
};

/* As the daemon does. Unmounting returns the result of its last sync. */
int engine_mount(struct os *os, struct mount *out, struct error *err);
int engine_unmount(struct mount *mount, struct error *err);

/* A request of liquidctl. Without a `mount`, it opens the volume by itself. */
int engine_command(struct os *os, struct mount *mount, const json_t *request, json_t *reply,
                   const struct cancel *cancel, struct error *err);

enum rebuild_kind {
    REBUILD_RECOVER,
    REBUILD_FOLLOW,
    REBUILD_DRILL,
    REBUILD_LIST_COMMITS,
};

struct rebuild_options {
    enum rebuild_kind kind;
    struct words nodes;
    const char *key_file;
    bool rollback, force;
    uint64_t commit;
};

/* The commands that start from the nodes alone. What they print is the reply's "text". */
int engine_rebuild(struct os *os, const struct rebuild_options *options, json_t *reply,
                   const struct cancel *cancel, struct error *err);

/* The setting of that name. */
const char *engine_key_file(struct mount *mount);

/* Has the background free what deleted snapshots held. */
void engine_prune_soon(struct mount *mount);

/* An object that holds data of a file. */
struct object_use {
    uint64_t id;
    struct id name;
    bool stored, staged, published;
    uint32_t missing; /* fragments, as far as the volume knows */
};

#define OBJECT_USES_MAX 256

/* The one look behind the scenes. It asks no node and changes nothing, unlike `liquidctl info`. */
size_t engine_objects_of(struct mount *mount, uint64_t ino, struct object_use *out);
