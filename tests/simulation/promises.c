#include "tests/simulation/promises.h"

#include "tests/simulation/world.h"

static struct {
    const struct version *published; /* every later writer must build on it */

    /* Rises when a tree may begin to go back, and again when that is over. */
    unsigned epoch, going_back;

    unsigned takeovers; /* under way */
    unsigned terms, fenced_below;
    int64_t fenced_us;
    bool has_rivals, has_copies, writer_may_be_gone;
    size_t forgetful_disks, largest_outage, removed_nodes;

    struct table identities; /* of the inode numbers that have been on the nodes */
} promises;

/* A write reaches every node that is up, and counts only if those are most. */
bool promises_are_void(void)
{
    size_t nodes = world.first_nodes - MIN(promises.removed_nodes, world.first_nodes - 1);
    size_t away = MIN(promises.largest_outage, (world.bays.count - 1) / 2);

    return promises.forgetful_disks > 0 && 2 * away + promises.forgetful_disks >= (nodes + 1) / 2;
}

bool promises_allow_stale(void)
{
    return promises.has_rivals || promises_are_void();
}

bool promises_allow_no_writer(void)
{
    return promises.writer_may_be_gone || promises_are_void();
}

bool promises_allow_gaps(void)
{
    return promises.epoch > 0;
}

void promises_note_copy(void)
{
    promises.has_rivals = promises.has_copies = true;
}

void promises_note_volume_lost(const struct site *site)
{
    promises.writer_may_be_gone |=
        !site->state.follower && site->state.term >= promises.fenced_below;
}

void promises_note_outage(size_t nodes)
{
    promises.largest_outage = MAX(promises.largest_outage, nodes);
}

void promises_note_fewer_nodes(size_t removed)
{
    promises.removed_nodes += removed;
}

void promises_note_amnesia(size_t disks)
{
    promises.forgetful_disks += disks;
}

/* On nodes that do not sync, a restore may look like a power cut. Claims go back too, so writers
 * that were fenced no longer are. */
void promises_note_restore(int64_t backup_us)
{
    if (promises.has_rivals || world.reshaped)
        promises_note_amnesia(world.bays.count);
    for (struct site *site = world.sites; site < world.sites + SITES; site++) {
        const struct version *synced = site->state.synced;

        site->state.ahead_of_nodes =
            world.all_sync && !promises_are_void() && synced && synced->made_us > backup_us;
    }
    promises.published = NULL;
    promises.epoch++;
    promises.has_rivals = promises.writer_may_be_gone = true;
}

bool promises_is_sole_writer(const struct site *site)
{
    return !promises.has_rivals ||
           (!promises.has_copies && !promises.writer_may_be_gone && !promises_are_void() &&
            promises.takeovers == 0 && site->state.term == promises.terms);
}

bool promises_takeover_is_under_way(void)
{
    return promises.takeovers > 0;
}

/* A follower may hold a file open by its number, for as long as it likes. Two copies of a VOLUME
 * cannot help giving out the same numbers. */
static void check_inode_numbers(const struct version *version)
{
    for (size_t path = 0; version && path < PATHS && !promises_are_void() && !promises.has_copies;
         path++) {
        const struct entry *entry = &version->entries[path], *former;

        if (!entry->ino)
            continue;
        former = table_get(&promises.identities, entry->ino);
        require(!former || former->identity == entry->identity, NAMES_ARE_UNIQUE,
                "the files made by versions %u and %u were both published as inode %llu",
                former->identity, entry->identity, (unsigned long long)entry->ino);
        table_put(&promises.identities, entry->ino, (void *)entry);
    }
}

static bool stands_since(unsigned epoch)
{
    return epoch == promises.epoch && promises.going_back == 0 && !promises_are_void();
}

bool promise_binds(const struct sync_promise *promise)
{
    return !promise->site->state.follower && promise->least &&
           (!promises.has_rivals || stands_since(promise->epoch));
}

struct sync_promise promise_begin_sync(struct site *site)
{
    return (struct sync_promise){
        .site = site,
        .least = site->mount ? site->version : site->state.durable,
        .most = site->state.latest,
        .former = promises.published,
        .epoch = promises.epoch,
    };
}

/* An unmount with nothing to publish does not wait for the nodes, so it cannot tell whether it is
 * still the writer. */
void promise_keep_sync(const struct sync_promise *promise, bool unmounting)
{
    struct site *site = promise->site;
    const struct version *least = promise->least;

    if (site->state.follower || !least)
        return;
    if (version_includes(least, site->state.durable))
        site->state.durable = least;
    if (unmounting && promises.has_rivals)
        return;
    site->state.synced = least;
    if (!stands_since(promise->epoch))
        return;
    require(site->state.was_chosen || !promise->most ||
                version_includes(promise->most, promise->former),
            ONE_PUBLISHER, "%s syncs version %u, which lacks the synced version %u", site->name,
            promise->most->number, promise->former->number);
    if (site->state.was_chosen || version_includes(least, promises.published))
        promises.published = least;
    site->state.was_chosen = false;
    check_inode_numbers(least);
}

struct takeover_promise promise_begin_takeover(struct site *site, bool may_go_back)
{
    promises.has_rivals = promises.writer_may_be_gone = true;
    world.takeovers_overlap |= promises.takeovers++ > 0;
    site->state.ahead_of_nodes = false;
    if (may_go_back) {
        promises.published = NULL;
        promises.epoch++;
        promises.going_back++;
        promises.fenced_below = 0;
        site->state.was_chosen = true;
    }
    return (struct takeover_promise){ site, promises.published, scheduler_now_us(), promises.epoch,
                                      may_go_back };
}

/* Without a majority, a takeover puts the fence off, and says that its tree may be an old one. */
void promise_end_takeover(const struct takeover_promise *promise, bool succeeded)
{
    struct volume_state *state = &promise->site->state;

    if (promise->may_go_back) {
        promises.epoch++;
        promises.going_back--;
    }
    promises.takeovers--;
    state->term = ++promises.terms; /* one that failed may have taken effect all the same */
    if (!succeeded || world.takeovers_overlap || !world_is_quiet_since(promise->start_us))
        return;
    promises.fenced_below = state->term;
    promises.fenced_us = scheduler_now_us();
    promises.writer_may_be_gone = false;
    if (stands_since(promise->epoch))
        state->durable = promise->former;
}

void promises_check_mount(struct site *site, struct files *files, int64_t start_us)
{
    struct volume_state *state = &site->state;
    const struct version *version = site->version;
    bool is_writable = files_check_writable(files, NULL) == 0;

    tell("%s: mounted %s, at version %u", site->name, is_writable ? "to write" : "to read",
         version->number);
    require(version_includes(version, state->durable), state->latest ? FSYNC_HOLDS : NODES_SUFFICE,
            "%s shows version %u, which lacks version %u", site->name, version->number,
            state->durable->number);
    require(!state->latest || version_includes(state->latest, version), FSYNC_HOLDS,
            "%s shows version %u, which is not on the way to its last, %u", site->name,
            version->number, state->latest->number);
    if (!state->latest)
        check_inode_numbers(version);
    else if (state->latest != version)
        count(COUNT_CRASH_LOSES_CHANGES);
    if (!state->follower)
        state->latest = site->version;
    require(!is_writable || state->term >= promises.fenced_below || promises_are_void() ||
                !world_is_quiet_since(start_us) || promises.fenced_us > start_us,
            ONE_PUBLISHER, "%s was taken over, and takes changes", site->name);
}

void promises_check_follower(struct site *site, const struct version *version)
{
    tell_detail("%s: follows to version %u", site->name, version->number);
    count(COUNT_FOLLOWER_ADVANCES);
    check_inode_numbers(version);
    require(promises.has_rivals || promises_are_void() || !version_includes(site->version, version),
            NODES_SUFFICE, "the follower %s goes back from version %u to %u", site->name,
            site->version->number, version->number);
}

static void count_interrupted_work(struct site *claimant)
{
    if (claimant == world.writer || claimant->has_claimed || world.ending)
        return;
    claimant->has_claimed = true;
    if (world.writer->work[WORK_COMMIT] + world.writer->work[WORK_CHECKPOINT] > 0)
        count(COUNT_TAKEOVER_IN_COMMIT);
    if (world.writer->work[WORK_MOVE] > 0)
        count(COUNT_TAKEOVER_IN_MOVE);
}

void promises_watch(const struct message *message)
{
    struct site *site = site_of(message->sender);

    if (message->method == METHOD_PUT && strstr(message->path, "/claim-"))
        count_interrupted_work(site);
    if (message->method == METHOD_GET || message->method == METHOD_HEAD ||
        message->method == METHOD_LIST)
        return;
    require(!site->confined_to || strstr(message->node->location, site->confined_to), ONE_PUBLISHER,
            "%s must leave the live nodes alone, and changes %s/%s", site->name,
            message->node->location, message->path);
    require(!site->state.ahead_of_nodes || message->sender->ended ||
                message->method != METHOD_PUT || !strstr(message->path, "/head-"),
            NOTHING_GIVEN_UP, "%s buries the tree of restored nodes under %s", site->name,
            message->path);
}
