/* Adds objects to a volume's database alone, in the state that lazy repair keeps them in, and
 * prints the milliseconds that a status and a turn of the repair queue then take. It saves nothing.
 *
 * usage: queue-bench VOLUME OBJECTS */
#include <err.h>
#include <stdio.h>

#include "admin/status/status.h"
#include "cluster/cluster.h"
#include "repair/repairer.h"
#include "repair/schedule.h"
#include "util/cli.h"
#include "util/clock.h"
#include "util/rng.h"
#include "util/units.h"
#include "volume/parts.h"

#define OBJECT_BYTES (256 * MIB)
#define TURNS 20

static struct error error;

static void must(int rc, const char *what)
{
    if (rc < 0)
        errx(EXIT_FAILURE, "cannot %s: %s", what, error.message[0] ? error.message : strerror(-rc));
}

static void add_object(struct volume *volume, const struct group_state *group, struct rng *rng)
{
    struct meta_object object = {
        .size = OBJECT_BYTES,
        .group = group->number,
        .packed_bytes = OBJECT_BYTES,
        .fragment_bytes = OBJECT_BYTES / group->code.k,
    };

    rng_fill(rng, &object.name, sizeof(object.name));
    must(meta_object_new(volume->shared.meta, CLASS_DATA, &object.id), "make an object");
    must(meta_object_store(volume->shared.meta, &object, &(struct slots){ 0 }), "store an object");
    must(meta_object_stage(volume->shared.meta, &(struct meta_object){ .id = object.id }),
         "unstage it");
}

/* Nodes fail between the objects, so that these lack from one fragment to two thirds of r. */
static void add_objects(struct volume *volume, uint64_t objects)
{
    size_t group_count;
    struct group_state *group = cluster_groups(volume->cluster, &group_count);
    uint32_t failures = (group->code.n - group->code.k) * 2 / 3;
    struct rng rng = { 1 };
    uint64_t added = 0;

    for (uint32_t failure = 0; failure < failures; failure++) {
        for (; added < objects * (failure + 1) / failures; added++)
            add_object(volume, group, &rng);
        must(meta_slot_emptied(volume->shared.meta, group->number,
                               failure * group->code.n / failures),
             "empty a slot");
    }
    cluster_groups_free(group, group_count);
}

static void take_status(struct volume *volume, uint64_t objects)
{
    struct volume_status status;

    must(status_take(volume, &status, &error), "take the status");
    if (status.objects.degraded < objects)
        errx(EXIT_FAILURE, "the status does not count every object as degraded");
    status_free(&status);
}

static void choose_next(struct volume *volume, uint64_t objects)
{
    struct backlog *backlog;
    struct next_task next;

    must(repairer_backlog(volume->repairer, &backlog, &error), "take the backlog");
    must(schedule_repair(repairer_env(volume->repairer), backlog, &(struct deferrals){ 0 }, &next),
         "choose");
    if (next.task.work != WORK_REPAIR || backlog->groups->queued_bytes < objects * OBJECT_BYTES)
        errx(EXIT_FAILURE, "the queue does not hold every object");
    backlog_free(backlog);
}

/* The first turn is left out, since it makes the plan. */
static double time_ms(void (*turn)(struct volume *, uint64_t), struct volume *volume,
                      uint64_t objects)
{
    int64_t start_us;

    turn(volume, objects);
    start_us = clock_us();
    for (int i = 0; i < TURNS; i++)
        turn(volume, objects);
    return (double)(clock_us() - start_us) / 1000 / TURNS;
}

int main(int argc, char **argv)
{
    struct volume *volume;
    uint64_t objects;

    if (argc != 3) {
        fputs("usage: queue-bench VOLUME OBJECTS\n", stderr);
        return EXIT_USAGE;
    }
    must(units_parse_count(argv[2], 1, 100000000, &objects, &error), "count the objects");
    cli_prepare_for_network();
    must(volume_open(&system_os, argv[1], &(struct volume_options){ .access = VOLUME_INSPECT },
                     &volume, &error),
         "open the volume");
    add_objects(volume, objects);
    printf("%.3f ", time_ms(take_status, volume, objects));
    printf("%.3f\n", time_ms(choose_next, volume, objects));
    volume_close(volume);
    return cli_finish(EXIT_SUCCESS, EXIT_FAILURE);
}
