#include "tests/simulation/quotas.h"

#include <inttypes.h>

#include "tests/simulation/world.h"
#include "util/json.h"

#define ROOT DIRECTORIES

static uint64_t ino_of(const struct version *version, size_t directory)
{
    return directory == ROOT ? META_ROOT : version->entries[directory].ino;
}

static bool is_below(size_t path, size_t directory)
{
    return directory == ROOT || path_is_in(path, directory);
}

static struct amount used_below(const struct version *version, size_t directory)
{
    struct amount used = { 0 };

    for (size_t path = 0; path < PATHS; path++) {
        const struct entry *entry = &version->entries[path];
        bool counts = entry->identity != 0 && is_below(path, directory);

        for (size_t earlier = 0; counts && earlier < path; earlier++)
            counts = version->entries[earlier].identity != entry->identity ||
                     !is_below(earlier, directory);
        used.inodes += counts;
        used.bytes += counts && S_ISREG(entry->mode) ? entry->size : 0;
    }
    return used;
}

/* Takes the request. */
static int ask(struct site *site, struct mount *mount, json_t *request, json_t *reply)
{
    int rc = engine_command(&site->process->os, mount, request, reply, &site->closing,
                            &(struct error){ 0 });

    json_decref(request);
    return rc;
}

bool quotas_take(struct site *site, struct mount *mount, const struct version *version,
                 struct quota_table *out)
{
    json_t *reply = json_object(), *quota;
    int rc = ask(site, mount, json_pack("{s:s}", "command", "quota list"), reply);
    size_t index;

    *out = (struct quota_table){ 0 };
    require(rc == 0 || site->disk_failed, WORKS_WHEN_WELL, "%s cannot list its quotas", site->name);
    json_array_foreach (json_at(reply, "quotas"), index, quota)
        for (size_t directory = 0; directory <= ROOT; directory++)
            if (json_count_at(quota, "inode") == ino_of(version, directory))
                out->of[directory] = (struct quota){
                    ino_of(version, directory),
                    { json_count_at(quota, "max_bytes"), json_count_at(quota, "max_inodes") },
                    { json_count_at(quota, "used_bytes"), json_count_at(quota, "used_inodes") },
                };
    json_decref(reply);
    return rc == 0;
}

void quotas_require_exact(const struct site *site, const struct version *version,
                          const struct quota_table *quotas)
{
    for (size_t directory = 0; directory <= ROOT; directory++) {
        const struct quota *quota = &quotas->of[directory];
        struct amount used = used_below(version, directory);

        require(
            !quota->dir || (quota->used.bytes == used.bytes && quota->used.inodes == used.inodes),
            QUOTAS_ARE_EXACT,
            "%s: directory %" PRIu64 " counts %" PRIu64 " bytes and %" PRIu64
            " inodes, but has %" PRIu64 " and %" PRIu64,
            site->name, quota->dir, quota->used.bytes, quota->used.inodes, used.bytes, used.inodes);
    }
}

static bool passes(uint64_t limit, uint64_t before, uint64_t after)
{
    return limit != QUOTA_NO_LIMIT && after > MAX(limit, before);
}

static bool passes_a_limit(const struct change *change, const struct quota_table *quotas)
{
    bool found = false;

    for (size_t directory = 0; directory <= ROOT; directory++) {
        const struct quota *quota = &quotas->of[directory];
        struct amount after = used_below(change->after, directory);

        found |= passes(quota->limit.bytes, quota->used.bytes, after.bytes) ||
                 passes(quota->limit.inodes, quota->used.inodes, after.inodes);
    }
    return found;
}

/* Whether a name changes below a quota, or a file that is there gets one elsewhere. */
static bool relinks_below_a_quota(const struct change *change, const struct quota_table *quotas)
{
    for (size_t directory = 0; directory < ROOT; directory++)
        for (size_t path = 0; quotas->of[directory].dir && path < PATHS; path++)
            for (size_t other = 0; path_is_in(path, directory) && other < PATHS; other++)
                if (change->before->entries[path].identity !=
                        change->after->entries[path].identity ||
                    (change->before->entries[other].identity !=
                         change->after->entries[other].identity &&
                     change->after->entries[other].identity ==
                         change->before->entries[path].identity))
                    return true;
    return false;
}

bool quotas_check_answer(const struct change *change, const struct quota_table *quotas, int rc)
{
    const char *name = change->site->name;
    bool must_refuse = !change->ignores_quotas && passes_a_limit(change, quotas);

    require(rc != 0 || !must_refuse, QUOTAS_ARE_EXACT, "%s: the change went past a quota", name);
    require(rc != -EDQUOT || must_refuse, QUOTAS_ARE_EXACT, "%s: EDQUOT, though the change fits",
            name);
    require(rc != -EXDEV || relinks_below_a_quota(change, quotas), QUOTAS_ARE_EXACT,
            "%s: EXDEV, though no quota is crossed", name);
    if (rc == -EDQUOT)
        count(COUNT_OVER_QUOTA);
    return rc == -EDQUOT || rc == -EXDEV;
}

static uint64_t draw_limit(uint64_t used, uint64_t step)
{
    return one_in(2) ? QUOTA_NO_LIMIT : used / 2 + below(used + 4 * step);
}

void quotas_change(struct site *site, struct mount *mount)
{
    size_t directory = below(ROOT + 1);
    struct amount used = used_below(site->version, directory);
    json_t *request = json_pack("{s:s}", "command", "quota set"), *reply = json_object();

    json_put_count(request, "inode", ino_of(site->version, directory));
    json_put_count(request, "max_bytes", draw_limit(used.bytes, world.max_write_bytes));
    json_put_count(request, "max_inodes", draw_limit(used.inodes, 2));
    ask(site, mount, request, reply);
    tell_detail("%s: quota set: %s", site->name, json_text_at(reply, "text"));
    json_decref(reply);
}
