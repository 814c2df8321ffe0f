#include "volume/inspect.h"

#include "cluster/cluster.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/os.h"
#include "volume/damage.h"

#define DRILL_ATTEMPTS 5 /* while the writer deletes what is being read */

struct inspector {
    struct rebuild rebuild;
    struct damage_report damage;
    struct os *os;
    char *dir;
    json_t *commits;
};

static int inspector_open(struct inspector *inspector, const struct recovery *recovery,
                          struct job *job, struct error *err)
{
    struct recovery temporary = *recovery;
    struct id name = id_random(recovery->os);
    char *dir = xasprintf("%s/liquidfsck.%.12s", recovery->dir, id_hex(&name).text);

    *inspector = (struct inspector){ .os = recovery->os };
    if (os_mkdir(recovery->os, dir) < 0) {
        int rc = error_from_errno(err, errno,
                                  "cannot make a temporary VOLUME in %s (set TMPDIR "
                                  "to use another directory)",
                                  recovery->dir);

        free(dir);
        return rc;
    }
    temporary.dir = inspector->dir = dir;
    temporary.follower = true;
    return rebuild_begin(&inspector->rebuild, &temporary, job, err);
}

/* Those that answered at an address from the roster. */
static size_t count_other_nodes(const struct rebuild *rebuild)
{
    const struct given_nodes *given = &rebuild->replay.given;
    size_t count, others = 0;
    struct peer *peers = cluster_peers(rebuild->volume->cluster, &count);

    for (const struct peer *peer = peers; peer < peers + count; peer++) {
        bool is_given = false;

        for (size_t i = 0; i < given->addresses->count; i++)
            is_given |= id_equal(&given->ids[i], &peer->id);
        others += !is_given && peer->condition == CONDITION_UP;
    }
    free(peers);
    return others;
}

static void inspector_close(struct inspector *inspector, json_t *reply)
{
    const struct rebuild *rebuild = &inspector->rebuild;

    if (rebuild->volume) {
        json_put_count(reply, "other_nodes", count_other_nodes(rebuild));
        json_put_count(reply, "missing_nodes", damage_missing_nodes(rebuild->volume));
        json_put_count(reply, "left_out_nodes", rebuild->replay.left_out);
    }
    damage_free(&inspector->damage);
    rebuild_end(&inspector->rebuild);
    if (inspector->dir)
        os_rmdir(inspector->os, inspector->dir);
    free(inspector->dir);
}

/* The time is negative if it is unknown. */
static void put_identity(json_t *commit, uint64_t number, const struct stamp *stamp,
                         int64_t wall_ms)
{
    time_t seconds = wall_ms / SECOND_MS;
    char text[64];
    struct tm time;

    json_put_count(commit, "number", number);
    json_put_count(commit, "generation", stamp->generation);
    json_put_count(commit, "sequence", stamp->sequence);
    if (wall_ms >= 0 && gmtime_r(&seconds, &time) &&
        strftime(text, sizeof(text), "%FT%TZ", &time) > 0)
        json_put_text(commit, "time", text);
    else
        json_object_set_new(commit, "time", json_null());
}

static void put_state(json_t *commit, const char *state, const char *reason)
{
    json_put_text(commit, "state", state);
    json_object_set_new(commit, "whole", json_boolean(strcmp(state, "whole") == 0));
    json_put_text(commit, "reason", reason);
}

static int put_tree(json_t *commit, const struct inspector *inspector, struct error *err)
{
    const struct damage_report *damage = &inspector->damage;
    struct meta *meta = inspector->rebuild.volume->shared.meta;
    struct buffer reason = { 0 };
    struct meta_totals totals;
    int rc = meta_explain(meta, meta_totals(meta, &totals), err);

    if (rc < 0)
        return rc;
    if (damage->damaged_objects > 0)
        damage_describe(damage, &reason);
    put_state(commit, reason.size ? "incomplete" : "whole",
              reason.size ? (const char *)reason.data : "");
    json_put_count(commit, "inodes", totals.inodes);
    json_put_count(commit, "bytes", totals.live_bytes);
    json_put_count(commit, "damaged_files", damage->damaged_files);
    buffer_free(&reason);
    return 0;
}

static int add_commit(void *context, const struct shown_commit *shown, struct error *err)
{
    struct inspector *inspector = context;
    struct rebuild *rebuild = &inspector->rebuild;
    json_t *commit = json_object();
    int rc;

    json_array_append_new(inspector->commits, commit);
    put_identity(commit, shown->number, &shown->stamp, shown->head ? shown->head->wall_ms : -1);
    if (shown->failure) {
        put_state(commit, shown->cause == CAUSE_DAMAGE ? "unreadable" : "unavailable",
                  shown->failure->message);
        return 0;
    }
    rc = damage_scan(rebuild->volume, SCAN_LISTINGS, &inspector->damage, rebuild->replay.job, err);
    return rc < 0 ? rc : put_tree(commit, inspector, err);
}

int inspect_commits(const struct recovery *recovery, json_t *reply, struct job *job,
                    struct error *err)
{
    struct inspector inspector;
    struct rebuild *rebuild = &inspector.rebuild;
    int rc = inspector_open(&inspector, recovery, job, err);

    inspector.commits = json_put_array(reply, "commits");
    if (rc == 0)
        rc = replay_each(&rebuild->replay, add_commit, &inspector, err);
    inspector_close(&inspector, reply);
    return rc;
}

/* What a live writer has deleted meanwhile is no damage: the drill goes on with its new commit. */
static int read_everything(struct inspector *inspector, bool of_newest, struct error *err)
{
    struct volume *volume = inspector->rebuild.volume;
    struct commit_replay *replay = &inspector->rebuild.replay;

    for (int attempt = 1;; attempt++) {
        int rc = damage_scan(volume, SCAN_READING, &inspector->damage, replay->job, err);

        if (rc < 0 || inspector->damage.damaged_objects == 0 || !of_newest ||
            attempt == DRILL_ATTEMPTS)
            return rc;
        replay->replayed = false;
        rc = replay_newest(replay, err);
        if (rc < 0 || !replay->replayed)
            return rc;
    }
}

static int drill(struct inspector *inspector, const struct recovery *recovery, json_t *reply,
                 struct error *err)
{
    struct rebuild *rebuild = &inspector->rebuild;
    const struct head *head = fence_head(rebuild->volume->fence);
    int rc = rebuild_tree(rebuild, recovery, err);

    if (rc == 0)
        rc = read_everything(inspector,
                             !recovery->commit && !recovery->as_of_ms && !recovery->rollback, err);
    if (rc < 0)
        return rc;
    put_identity(reply, rebuild->replay.number, &head->stamp, head->wall_ms);
    json_put_count(reply, "read_bytes", inspector->damage.read_bytes);
    return put_tree(reply, inspector, err);
}

int inspect_drill(const struct recovery *recovery, json_t *reply, struct job *job,
                  struct error *err)
{
    struct inspector inspector;
    int rc = inspector_open(&inspector, recovery, job, err);

    if (rc == 0)
        rc = drill(&inspector, recovery, reply, err);
    inspector_close(&inspector, reply);
    return rc;
}
