/* Does to a mounted volume what `liquidsim run` does to a simulated one: the same options give the
 * same failures at the same times. A failure empties a node's directory, and the daemon is told
 * that the disk is new. After a loss of data the files are written again, since the simulator goes
 * on from perfect repair.
 *
 * The working directory holds vol, mnt and nodes. The file "trace" gets the seconds and the bytes
 * that repair has read at each failure, and standard output a summary in JSON.
 *
 * usage: lab-failures URL run LIQUIDSIM-OPTION... */
#include <err.h>
#include <fcntl.h>
#include <ftw.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "admin/control/client.h"
#include "sim/failures.h"
#include "sim/options.h"
#include "sim/poisson.h"
#include "util/cli.h"
#include "util/clock.h"
#include "util/file.h"
#include "util/json.h"
#include "util/mem.h"

struct trial {
    const struct sim_scenario *scenario;
    const char *url;
    FILE *trace;
    size_t object_bytes;
    uint8_t *expected, *found; /* an object each */
    int64_t start_ms;
    uint64_t failures, losses, read_bytes;
    double late_ms; /* summed over the failures, until the daemon had answered */
};

/* Takes the reference to `request`. */
static json_t *ask(json_t *request)
{
    struct error error;
    json_t *reply;

    if (control_daemon("vol") == 0)
        errx(EXIT_FAILURE, "vol is not mounted");
    if (control_run("vol", &(struct overrides){ 0 }, request, &reply, &error) < 0)
        errx(EXIT_FAILURE, "%s: %s", json_text_at(request, "command"), error.message);
    json_decref(request);
    return reply;
}

static json_t *command(const char *name)
{
    return ask(json_pack("{ss}", "command", name));
}

/* Each file fills one object, with bytes that it had in no earlier round. */
static int open_file(struct trial *trial, uint64_t number, int flags)
{
    char *path = xasprintf("mnt/%" PRIu64, number);
    int fd;

    rng_fill(&(struct rng){ trial->losses << 32 | number }, trial->expected, trial->object_bytes);
    fd = open(path, flags | O_CLOEXEC, 0600);
    if (fd < 0)
        err(EXIT_FAILURE, "%s", path);
    free(path);
    return fd;
}

static void write_files(struct trial *trial)
{
    for (uint64_t i = 0; i < trial->scenario->objects; i++) {
        int fd = open_file(trial, i, O_WRONLY | O_CREAT | O_TRUNC);

        if (pwrite_full(&system_os, fd, trial->expected, trial->object_bytes, 0) < 0 ||
            fsync(fd) < 0)
            err(EXIT_FAILURE, "cannot write file %" PRIu64, i);
        posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
        close(fd);
    }
    json_decref(command("sync"));
}

/* The daemon's count of lost objects is not taken on trust. */
static void check_files(struct trial *trial, uint64_t lost)
{
    uint64_t unreadable = 0;

    for (uint64_t i = 0; i < trial->scenario->objects; i++) {
        int fd = open_file(trial, i, O_RDONLY);
        int rc = pread_full(&system_os, fd, trial->found, trial->object_bytes, 0);

        if (rc == -EIO)
            unreadable++;
        else if (rc < 0 || memcmp(trial->found, trial->expected, trial->object_bytes) != 0)
            errx(EXIT_FAILURE, "file %" PRIu64 " does not hold what was written", i);
        close(fd);
    }
    if (unreadable != lost)
        errx(EXIT_FAILURE, "status has %" PRIu64 " objects lost, but %" PRIu64 " files give EIO",
             lost, unreadable);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

static void fail_node(const struct trial *trial, uint32_t node)
{
    char *dir = xasprintf("nodes/%u", node), *address = xasprintf("%s/%u", trial->url, node);

    if (rename(dir, "wreck") < 0 || mkdir(dir, 0700) < 0)
        err(EXIT_FAILURE, "cannot empty %s", dir);
    json_decref(ask(json_pack("{ss ss s[]}", "command", "node replace", "old", address, "nodes")));
    if (nftw("wreck", remove_entry, 8, FTW_DEPTH | FTW_PHYS) < 0)
        err(EXIT_FAILURE, "cannot remove what %s held", dir);
    free(address);
    free(dir);
}

static double elapsed_ms(const struct trial *trial)
{
    return (double)(clock_ms() - trial->start_ms);
}

static void sleep_until(const struct trial *trial, double at_ms)
{
    for (double left_ms; (left_ms = at_ms - elapsed_ms(trial)) > 0;)
        usleep((useconds_t)(fmin(left_ms, 500) * 1000));
}

/* Returns how many objects are lost. */
static uint64_t take_stock(struct trial *trial)
{
    json_t *status = command("status");
    uint64_t lost = json_count_at(status, "objects.lost");

    if (json_count_at(status, "objects.unreadable_metadata") > 0)
        errx(EXIT_FAILURE, "the metadata was lost; this machine needs a longer node life");
    trial->read_bytes = json_count_at(status, "repair.read_bytes");
    fprintf(trial->trace, "%.3f\t%" PRIu64 "\t%" PRIu64 "\n", elapsed_ms(trial) / SECOND_MS,
            trial->read_bytes, lost);
    fflush(trial->trace);
    json_decref(status);
    return lost;
}

static void suffer(struct trial *trial, const struct sim_failure *failure)
{
    uint64_t lost;

    sleep_until(trial, failure->at_ms);
    for (uint32_t i = 0; i < failure->count; i++)
        fail_node(trial, failure->first_node + i);
    trial->failures += failure->count;
    trial->late_ms += failure->count * (elapsed_ms(trial) - failure->at_ms);
    lost = take_stock(trial);
    if (lost == 0)
        return;
    check_files(trial, lost);
    trial->losses++;
    write_files(trial);
}

static void run(struct trial *trial)
{
    double end_ms = trial->scenario->years * YEAR_MS;
    struct sim_failures failures;

    sim_failures_init(&failures, trial->scenario, 0);
    /* As at the start of a simulated run. */
    sim_failures_restart(&failures);
    write_files(trial);
    trial->start_ms = clock_ms();
    for (struct sim_failure next; (next = sim_failures_next(&failures)).at_ms < end_ms;)
        suffer(trial, &next);
    sleep_until(trial, end_ms);
    check_files(trial, take_stock(trial));
}

static void report(const struct trial *trial)
{
    struct sim_interval interval = sim_poisson_interval(trial->losses);
    json_t *summary = json_object();

    json_put_count(summary, "node_losses", trial->failures);
    json_put_count(summary, "losses", trial->losses);
    json_put_real(summary, "losses_low", interval.low);
    json_put_real(summary, "losses_high", interval.high);
    json_put_real(summary, "rate_mean_bytes_per_second",
                  (double)trial->read_bytes * SECOND_MS / (trial->scenario->years * YEAR_MS));
    json_put_real(summary, "mean_late_ms", trial->late_ms / (double)trial->failures);
    json_print(summary);
    json_decref(summary);
}

int main(int argc, char **argv)
{
    struct sim_options options;
    struct trial trial = { .scenario = &options.scenario };

    if (argc < 3 || sim_parse_options(argc - 1, argv + 1, NULL, &options) != 0 || !options.run ||
        options.scenario.objects == 0)
        errx(EXIT_USAGE, "usage: lab-failures URL run --objects N LIQUIDSIM-OPTION...");
    trial.url = argv[1];
    trial.trace = fopen("trace", "we");
    if (!trial.trace)
        err(EXIT_FAILURE, "trace");
    trial.object_bytes = (size_t)sim_data_bytes(trial.scenario) / trial.scenario->objects;
    trial.expected = xmalloc(trial.object_bytes);
    trial.found = xmalloc(trial.object_bytes);
    run(&trial);
    report(&trial);
    free(trial.found);
    free(trial.expected);
    return cli_finish(fclose(trial.trace) == 0 ? EXIT_SUCCESS : EXIT_FAILURE, EXIT_FAILURE);
}
