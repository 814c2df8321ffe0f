#include "tests/simulation/engine.h"

#include <openssl/evp.h>

#include "admin/control/commands.h"
#include "admin/nodes/create.h"
#include "meta/log.h"
#include "util/json.h"
#include "volume/inspect.h"
#include "volume/parts.h"
#include "volume/snapshots.h"

static int load_addresses(const struct words *nodes, struct address_list *out, struct error *err)
{
    return address_list_load(out, NULL, nodes->items, nodes->count, err);
}

int engine_mkfs(struct os *os, const struct mkfs_options *options, struct error *err)
{
    struct address_list addresses = { 0 };
    struct first_nodes first = { .addresses = &addresses, .shape = SHAPE_DEFAULT };
    struct volume_seed seed = { .id = id_random(os),
                                .key_file = options->key_file,
                                .settings = options->settings.items,
                                .setting_count = options->settings.count };
    struct keyring *keys = NULL;
    struct volume *volume = NULL;
    int rc = load_addresses(&options->nodes, &addresses, err);

    first.shape.codec = options->raptorq ? CODEC_RAPTORQ : 0;
    first.shape.survive = options->survive;
    if (rc == 0 && options->survive.count == 0)
        rc = layout_code(&first.shape, addresses.count, options->k, &first.code, err);
    if (rc == 0)
        rc = keyring_create(os, &seed.id, seed.key_file, &seed.wrapped_key, &keys, err);
    if (rc == 0)
        rc = volume_create(os, STATE_DIR, &seed, &volume, err);
    if (rc == 0)
        rc = nodes_create(volume, &first, NULL, err);
    volume_close(volume);
    keyring_free(keys);
    buffer_free(&seed.wrapped_key);
    address_list_free(&addresses);
    return rc;
}

int engine_mount(struct os *os, struct mount *out, struct error *err)
{
    int rc = volume_open(os, STATE_DIR, &(struct volume_options){ .access = VOLUME_WRITE },
                         &out->volume, err);

    if (rc < 0)
        return rc;
    out->files = volume_files(out->volume);
    files_check_current(out->files, err);
    rc = files_delete_orphans(out->files, err);
    if (rc == 0)
        volume_start(out->volume);
    else
        volume_close(out->volume);
    return rc;
}

int engine_unmount(struct mount *mount, struct error *err)
{
    int rc = 0;

    if (!files_follow(mount->files)) {
        rc = files_delete_orphans(mount->files, err);
        if (rc == 0)
            rc = files_release_numbers(mount->files, err);
        if (rc == 0)
            rc = volume_flush(mount->volume, err);
        if (rc == 0)
            rc = files_publish(mount->files, NULL, err);
    }
    volume_close(mount->volume);
    return rc;
}

int engine_command(struct os *os, struct mount *mount, const json_t *request, json_t *reply,
                   const struct cancel *cancel, struct error *err)
{
    struct job job = { .cancel = cancel };
    struct volume *volume;
    int rc;

    if (mount)
        return commands_run(mount->volume, request, reply, &job, err);
    rc = volume_open(os, STATE_DIR, &(struct volume_options){ .access = commands_access(request) },
                     &volume, err);
    if (rc < 0)
        return rc;
    rc = commands_run(volume, request, reply, &job, err);
    if (rc == 0)
        rc = volume_flush(volume, err);
    volume_close(volume);
    return rc;
}

int engine_rebuild(struct os *os, const struct rebuild_options *options, json_t *reply,
                   const struct cancel *cancel, struct error *err)
{
    struct address_list addresses = { 0 };
    const struct recovery recovery = { .os = os,
                                       .dir = options->kind >= REBUILD_DRILL ? "/" : STATE_DIR,
                                       .addresses = &addresses,
                                       .key_file = options->key_file,
                                       .follower = options->kind == REBUILD_FOLLOW,
                                       .rollback = options->rollback,
                                       .commit = options->commit,
                                       .force = options->force };
    struct job job = { .cancel = cancel };
    struct buffer report = { 0 };
    int rc = load_addresses(&options->nodes, &addresses, err);

    if (rc == 0 && options->kind == REBUILD_DRILL)
        rc = inspect_drill(&recovery, reply, &job, err);
    else if (rc == 0 && options->kind == REBUILD_LIST_COMMITS)
        rc = inspect_commits(&recovery, reply, &job, err);
    else if (rc == 0)
        rc = recover_volume(&recovery, &report, &job, err);
    if (report.size > 0)
        json_object_set_new(reply, "text", json_lines((const char *)report.data));
    buffer_free(&report);
    address_list_free(&addresses);
    return rc;
}

const char *engine_key_file(struct mount *mount)
{
    return settings_get(&mount->volume->shared.settings, "key_file");
}

void engine_prune_soon(struct mount *mount)
{
    snapshots_wake(mount->volume->snapshots);
}

struct object_search {
    struct meta *meta;
    struct object_use *uses;
    size_t count;
};

static int add_use(void *context, const struct extent *extent, const struct meta_object *object)
{
    struct object_search *search = context;
    struct object_use *use = &search->uses[search->count];
    struct cohort cohort = { 0 };

    (void)extent;
    meta_cohort_get(search->meta, object->cohort, &cohort);
    *use = (struct object_use){ .id = object->id,
                                .name = object->name,
                                .stored = object->state == OBJECT_STORED,
                                .staged = object->staged,
                                .missing = slots_count(&cohort.missing) };
    search->count++;
    return meta_object_is_published(search->meta, object->id, &use->published);
}

size_t engine_objects_of(struct mount *mount, uint64_t ino, struct object_use *out)
{
    struct object_search search = { mount->volume->shared.meta, out, 0 };
    uint64_t size;

    static_assert(OBJECT_USES_MAX >= META_LOCATE_MAX, "there is room for each extent");
    meta_locate(search.meta, ino, 0, META_FILE_MAX_BYTES, add_use, &search, &size);
    return search.count;
}

/* The linker sends the product's calls here. At its true cost, one would outlast a history. */
__typeof__(EVP_PBE_scrypt) __real_EVP_PBE_scrypt, __wrap_EVP_PBE_scrypt;

int __wrap_EVP_PBE_scrypt(const char *secret, size_t secret_bytes, const unsigned char *salt,
                          size_t salt_bytes, uint64_t cost, uint64_t r, uint64_t p,
                          uint64_t max_memory, unsigned char *key, size_t key_bytes)
{
    return __real_EVP_PBE_scrypt(secret, secret_bytes, salt, salt_bytes, MIN(cost, 2), r, p,
                                 max_memory, key, key_bytes);
}
