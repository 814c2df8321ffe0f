#include "tests/simulation/workload.h"

#include "tests/simulation/changes.h"
#include "tests/simulation/commands.h"
#include "tests/simulation/fragments.h"
#include "tests/simulation/promises.h"
#include "tests/simulation/quotas.h"
#include "tests/simulation/settings.h"
#include "tests/simulation/world.h"
#include "util/text.h"

#define READ_MAX_BYTES (128 * KIB)
#define CALL_MAX_US (180 * SECOND_US)
#define STAGING_SLACK_BYTES MIB
#define REFUSALS_MAX 12 /* before the user of a stale VOLUME gives up */

struct user {
    struct site *site;
    struct mount *mount;
    struct files *files;
    unsigned refusals;
    bool broken;  /* the database has failed, so it must be mounted again */
    bool is_sure; /* that nothing can fail */
    bool sets_quotas;
    bool follower; /* the tree changes by itself */
};

static struct user user_of(struct site *site, struct mount *mount)
{
    return (struct user){
        .site = site, .mount = mount, .files = mount->files, .follower = site->state.follower
    };
}

/* A follower's tree may change between two calls, so it is taken until it stands still. */
static bool look(struct user *user, struct view *view)
{
    int rc = view_take(user->files, view);

    for (uint64_t before = 0;
         user->follower && rc != -EIO && (rc < 0 || view->fingerprint != before);) {
        before = view->fingerprint;
        rc = view_take(user->files, view);
    }
    require(rc == 0 || user->site->disk_failed, WORKS_WHEN_WELL, "%s cannot list its tree: %s",
            user->site->name, strerror(-rc));
    user->broken |= rc < 0;
    return rc == 0;
}

static struct version *identify(struct user *user)
{
    struct version *version;
    struct view view;

    if (!look(user, &view))
        return NULL;
    version = view_identify(&view);
    require(version, NO_WRONG_BYTE, "%s shows a tree that never existed", user->site->name);
    return version;
}

/* Of the version that the site shows, unless a follower has gone on meanwhile. */
static bool check_quotas(struct user *user, struct quota_table *quotas)
{
    struct site *site = user->site;

    user->broken |= !quotas_take(site, user->mount, site->version, quotas);
    if (!user->broken && (!user->follower || identify(user) == site->version))
        quotas_require_exact(site, site->version, quotas);
    return !user->broken;
}

bool workload_begin(struct site *site, struct mount *mount)
{
    struct user user = user_of(site, mount);
    struct quota_table quotas;

    site->version = identify(&user);
    if (site->version && check_quotas(&user, &quotas) && quotas.of[DIRECTORIES].dir)
        count(COUNT_QUOTA_AT_MOUNT);
    return site->version != NULL;
}

/* Returns whether the tree is still the same. */
static bool keep_up(struct user *user)
{
    struct version *before = user->site->version, *now = user->follower ? identify(user) : before;

    if (now && now != before) {
        promises_check_follower(user->site, now);
        user->site->version = now;
        check_quotas(user, &(struct quota_table){ 0 });
    }
    return now == before;
}

static void check_outcome(struct user *user, const char *call, int rc, int64_t start_us,
                          const struct error *err)
{
    struct site *site = user->site;
    int64_t took_us = scheduler_now_us() - MAX(start_us, site->thawed_us);
    bool is_stale = (rc == -EROFS || rc == -ESTALE) && promises_allow_stale();

    require(took_us < CALL_MAX_US, NOTHING_STALLS, "%s: %s took %lld s", site->name, call,
            (long long)(took_us / SECOND_US));
    if (rc == 0)
        return;
    tell_detail("%s: %s fails: %s; %s", site->name, call, strerror(-rc), err->message);
    if (rc == -ENOSPC)
        count(COUNT_NO_SPACE);
    if (rc == -EROFS && is_stale) {
        count(COUNT_STALE_REFUSAL);
        user->refusals++;
    }
    require(!user->is_sure && (is_stale || site->disk_failed || !world_is_calm_since(start_us) ||
                               (rc == -EALREADY && promises_allow_stale())),
            WORKS_WHEN_WELL, "%s: %s fails for no reason: %s; %s", site->name, call, strerror(-rc),
            err->message);
}

static void check_staging(const struct site *site)
{
    const char *path = STATE_DIR "/staging";
    const struct disk_file *dir = disk_find(&site->machine.disk, path, strlen(path));
    size_t bytes = 0;

    if (!dir)
        return;
    LIST_FOR_EACH (link, &dir->children)
        bytes += DISK_FILE_OF(link)->now.size;
    require(bytes <= STAGING_MAX_BYTES + STAGING_SLACK_BYTES, SPACE_IS_BOUNDED,
            "%s has %zu bytes staged", site->name, bytes);
}

/* It fails if a file cannot be read, which an earlier fault may explain. */
static void deduplicate(void *site)
{
    bool dry_run = one_in(8);
    const struct outcome *outcome =
        command(site, MAYBE_CUT_SHORT, dry_run ? "dedup --dry-run" : "dedup",
                json_pack("{s:i, s:b}", "inode", (int)META_ROOT, "dry-run", dry_run));

    if (!strstr(outcome->err.message, "could not be read"))
        command_must_work(site, outcome);
    if (!dry_run && json_count_at(outcome->reply, "files") > 0)
        count(COUNT_DEDUPLICATED);
}

/* A change happens whole, or not at all. Only a failing disk may leave the user in doubt which. */
static void change(struct user *user)
{
    struct site *site = user->site;
    struct change change = { .site = site, .files = user->files, .before = site->version };
    int64_t start_us = scheduler_now_us();
    struct quota_table quotas;
    struct view view;
    int rc;

    if (!check_quotas(user, &quotas))
        return;
    rc = change_make(&change);
    check_outcome(user, "the change", quotas_check_answer(&change, &quotas, rc) ? 0 : rc, start_us,
                  &change.err);
    if (!look(user, &view))
        return;
    if (view.fingerprint == site->version->fingerprint) {
        require(rc < 0 || change.may_do_nothing, NO_WRONG_BYTE, "%s: the change had no effect",
                site->name);
        change.after->refused = true;
    } else {
        require(rc == 0 || site->disk_failed, NO_WRONG_BYTE, "%s: a failed change had an effect",
                site->name);
        require(view_shows(&view, change.after), NO_WRONG_BYTE,
                "%s: the change had the wrong effect", site->name);
        site->version = change.after;
    }
    site->state.latest = site->version;
    check_staging(site);
    if (change.duplicates && !user->is_sure)
        world_spawn("dedup", deduplicate, site);
}

static void flush(struct user *user)
{
    struct site *site = user->site;
    int64_t start_us = scheduler_now_us();
    struct error err = { 0 };
    int rc;

    tell_detail("%s: fsync", site->name);
    rc = files_fsync(user->files, NULL, &err);
    check_outcome(user, "fsync", rc, start_us, &err);
    if (rc == 0) {
        site->state.durable = site->version;
        site->fsynced_us = start_us;
    }
}

/* Returns 0, a negative errno value, or 1 for bytes that differ from the entry's. */
static int read_range(struct user *user, const struct entry *file, size_t offset, size_t bytes,
                      struct error *err)
{
    struct file_read reading = { .ino = file->ino,
                                 .offset = offset,
                                 .bytes = bytes,
                                 .arrived_ms = os_now_ms(&user->site->process->os) };
    size_t end = MAX(offset, MIN(offset + bytes, file->size));
    int rc = files_read(user->files, &reading, err);

    for (size_t i = 0; rc == 0 && i < reading.piece_count; i++) {
        const struct iovec *piece = &reading.pieces[i];

        rc = piece->iov_len > end - offset ||
             (piece->iov_len > 0 &&
              memcmp(piece->iov_base, file->data + offset, piece->iov_len) != 0);
        offset += piece->iov_len;
    }
    files_read_end(user->files, &reading);
    return rc == 0 ? offset != end : rc;
}

/* The live tree of the version that the site shows, or one of its snapshots. */
struct shown_tree {
    const struct version *version;
    const char *snapshot; /* NULL for the live one */
    uint64_t ino_offset;
    const struct version *within; /* what the site showed then */
};

static bool read_and_check(struct user *user, const struct shown_tree *tree, size_t path,
                           size_t offset, size_t bytes, enum scrutiny_of_reads scrutiny)
{
    struct site *site = user->site;
    struct entry file = tree->version->entries[path];
    int64_t start_us = scheduler_now_us();
    struct error err = { 0 };
    char name[64];
    int rc;

    file.ino += tree->ino_offset;
    text_format(name, sizeof(name), "%s%s%s", path_text(path),
                tree->snapshot ? " of snapshot " : "", tree->snapshot ? tree->snapshot : "");
    tell_detail("%s: read %s at %zu for %zu", site->name, name, offset, bytes);
    rc = read_range(user, &file, offset, bytes, &err);
    check_outcome(user, "read", 0, start_us, &err);
    if (rc == 0 && tree->snapshot)
        count(COUNT_SNAPSHOT_READ);
    if (rc == 0 || !keep_up(user) || site->version != tree->within)
        return true;
    require(rc < 0, tree->snapshot ? SNAPSHOTS_STAY : NO_WRONG_BYTE,
            "%s: %s has other bytes than in version %u", site->name, name, tree->version->number);
    count(COUNT_READ_FAILS);
    tell_detail("%s: %s does not read: %s", site->name, name, err.message);
    require(scrutiny != READS_MUST_WORK, OK_IS_EARNED, "%s: %s does not read: %s", site->name, name,
            err.message);
    if (!site->disk_failed && site->mount)
        require(fragments_explain_loss(site, &file, scrutiny == READS_ARE_FINAL) ||
                    (scrutiny == READS_MAY_FAIL && !world_is_calm_since(start_us)) ||
                    !keep_up(user),
                NOTHING_GIVEN_UP, "%s: %s does not read, though enough of it is intact: %s",
                site->name, name, err.message);
    return false;
}

static struct shown_tree live_tree(const struct user *user)
{
    assert(user->site->version);
    return (struct shown_tree){ user->site->version, .within = user->site->version };
}

/* Checks all of it but the bytes. Returns false if there is none in that place. */
static bool open_snapshot(struct user *user, size_t place, struct shown_tree *out)
{
    struct site *site = user->site;
    const struct kept_version *kept = site->version->snapshots[place];
    struct view view;
    int rc;

    if (!kept)
        return false;
    *out = (struct shown_tree){ kept->of, kept->snapshot.name, .within = site->version };
    rc = view_take_snapshot(user->files, kept->snapshot.name, &view, &out->ino_offset);
    if (rc == 0 && view_shows_tree(&view, kept->of))
        return true;
    require((rc < 0 && site->disk_failed) || !keep_up(user), SNAPSHOTS_STAY,
            "%s: snapshot %s does not show version %u: %s", site->name, kept->snapshot.name,
            kept->of->number, strerror(-rc));
    return false;
}

static void read_something(struct user *user)
{
    struct shown_tree tree;
    size_t path;

    if (!one_in(3) || !open_snapshot(user, below(SNAPSHOTS), &tree))
        tree = live_tree(user);
    path = change_pick_file(tree.version);
    if (path == PATHS)
        return;
    read_and_check(user, &tree, path, one_in(2) ? 0 : below(tree.version->entries[path].size + 2),
                   one_in(2) ? READ_MAX_BYTES : skewed(READ_MAX_BYTES), READS_MAY_FAIL);
}

static void sync_volume(void *site)
{
    command_must_work(site, command(site, TO_THE_END, "sync", NULL));
}

static void take_step(struct user *user)
{
    size_t choice = below(100);

    count(COUNT_OPERATIONS);
    keep_up(user);
    if (user->follower || choice < 25)
        read_something(user);
    else if (choice < 32)
        flush(user);
    else if (choice < 33)
        world_spawn("sync", sync_volume, user->site);
    else if (choice < 36 && user->sets_quotas)
        quotas_change(user->site, user->mount);
    else
        change(user);
}

/* Work comes in bursts. A long rest lets the background compact. */
static int64_t draw_rest_us(const struct user *user)
{
    if (user->follower)
        return up_to_seconds(2);
    return !one_in(20) ? (int64_t)skewed(100000) : one_in(8) ? up_to_seconds(25) : up_to_seconds(4);
}

void workload_run(struct site *site)
{
    struct user user = user_of(site, site->mount);

    user.sets_quotas = one_in(3);
    while (!site->stopping && !user.broken) {
        scheduler_wait(&site->stopping,
                       world.ending ? NO_DEADLINE : scheduler_now_us() + draw_rest_us(&user));
        site->working = true;
        if (!site->stopping && !world.ending)
            take_step(&user);
        site->working = false;
        if (user.refusals > REFUSALS_MAX) {
            site->wanted = false;
            site->stopping = true;
        }
    }
}

struct errand {
    struct site *site;
    enum scrutiny_of_reads scrutiny;
    bool remove;
    size_t count;
};

static bool read_whole(struct user *user, const struct shown_tree *tree, size_t path,
                       enum scrutiny_of_reads scrutiny)
{
    const struct entry *file = &tree->version->entries[path];

    for (size_t offset = 0; S_ISREG(file->mode) && offset < file->size; offset += READ_MAX_BYTES)
        if (!read_and_check(user, tree, path, offset, READ_MAX_BYTES, scrutiny))
            return false;
    return true;
}

static void remove_file(struct user *user, size_t path)
{
    struct site *site = user->site;
    struct change change = { .site = site, .files = user->files, .before = site->version };

    require(change_unlink(&change, path) == 0, WORKS_WHEN_WELL, "%s cannot remove %s", site->name,
            path_text(path));
    site->state.latest = site->version = identify(user);
}

static void remove_snapshot(struct user *user, size_t place)
{
    struct site *site = user->site;
    struct change change = { .site = site, .files = user->files, .before = site->version };

    require(change_touch(&change) == 0, WORKS_WHEN_WELL, "%s cannot touch its root", site->name);
    change.before = site->state.latest = site->version = identify(user);
    require(change_delete_snapshot(&change, place) == 0, WORKS_WHEN_WELL,
            "%s cannot delete a snapshot", site->name);
    site->state.latest = site->version = identify(user);
}

static void read_snapshot(struct user *user, size_t place, struct errand *errand)
{
    struct shown_tree tree;
    size_t failures = 0;

    if (!open_snapshot(user, place, &tree))
        return;
    for (size_t path = 0; path < PATHS; path++)
        failures += !read_whole(user, &tree, path, errand->scrutiny);
    errand->count += failures;
    if (failures > 0 && errand->remove)
        remove_snapshot(user, place);
}

static void read_all(void *argument)
{
    struct errand *errand = argument;
    struct user user = user_of(errand->site, errand->site->mount);

    keep_up(&user);
    for (size_t path = 0; path < PATHS; path++) {
        struct shown_tree tree = live_tree(&user);

        if (read_whole(&user, &tree, path, errand->scrutiny))
            continue;
        errand->count++;
        if (errand->remove)
            remove_file(&user, path);
    }
    for (size_t place = 0; place < SNAPSHOTS; place++)
        read_snapshot(&user, place, errand);
}

static void make_changes(void *argument)
{
    struct errand *errand = argument;
    struct user user = user_of(errand->site, errand->site->mount);

    user.is_sure = true;
    for (size_t i = 0; i < errand->count; i++)
        change(&user);
}

void workload_await_rest(const struct site *site)
{
    for (int64_t start_us = scheduler_now_us(); site->working; scheduler_sleep_us(SECOND_US / 10))
        require(scheduler_now_us() - start_us < CALL_MAX_US, NOTHING_STALLS,
                "%s: a call never returns", site->name);
}

static void send_on(struct errand *errand, thread_fn *run)
{
    struct site *site = errand->site;

    workload_await_rest(site);
    require(site_call(site, "user", run, errand), WORKS_WHEN_WELL, "%s is not mounted", site->name);
}

size_t workload_read_all(struct site *site, enum scrutiny_of_reads scrutiny, bool remove)
{
    struct errand errand = { site, scrutiny, remove, 0 };

    send_on(&errand, read_all);
    return errand.count;
}

void workload_change(struct site *site, size_t changes)
{
    send_on(&(struct errand){ .site = site, .count = changes }, make_changes);
}
