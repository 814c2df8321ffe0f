/* Runs histories, each in a process of its own, and sums them up. README.md explains them. */
#include <curl/curl.h>
#include <inttypes.h>
#include <malloc.h>
#include <openssl/evp.h>
#include <signal.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/simulation/events/events.h"
#include "tests/simulation/history.h"
#include "tests/simulation/keys.h"
#include "tests/simulation/record.h"
#include "util/cli.h"
#include "util/units.h"

#define HISTORY_CPU_SECONDS 120
#define EVENT_HISTORIES 200 /* in a run of that many, every kind of event must happen */

static const char usage[] =
    "usage: simulate [OPTION]... SEED [COUNT]\n"
    "Runs COUNT histories of a volume on simulated machines, from SEED on.\n"
    "\n"
    "  -v, --verbose  print each step as it happens; twice, each request too\n"
    "  -c, --counts   print how often each event happened\n"
    "  -x, --stop     stop at the first history that fails\n"
    "  -1, --here     run one history without a new process, for a debugger\n";

struct run {
    uint64_t seed, count;
    bool shows_counts, stops, is_here;
    uint64_t done, failed;
};

static bool run_history(uint64_t seed)
{
    int status;
    pid_t child;

    record_begin();
    fflush(stdout);
    child = fork();
    if (child == 0) {
        setrlimit(RLIMIT_CPU, &(struct rlimit){ HISTORY_CPU_SECONDS, HISTORY_CPU_SECONDS + 1 });
        history_run(seed);
    }
    if (child < 0 || waitpid(child, &status, 0) < 0)
        abort();
    if (status == 0)
        return true;
    if (verbosity == QUIET)
        record_print("  ");
    printf("seed %" PRIu64 " fails: %s\n", seed,
           WIFSIGNALED(status) ? strsignal(WTERMSIG(status)) : record_verdict());
    return false;
}

/* Returns whether it happened often enough. */
static bool report_count(const struct run *run, const char *words, uint64_t count, uint64_t least)
{
    if (run->shows_counts)
        printf("%12" PRIu64 "  %s\n", count, words);
    if (count < least)
        printf("too rare: %s, %" PRIu64 " times in %" PRIu64 " histories\n", words, count,
               run->done);
    return count >= least;
}

static bool report_counts(const struct run *run)
{
#define COUNTER_ROW(name, histories, times, words) { histories, times, words },
    static const struct {
        uint64_t histories, times;
        const char *words;
    } rows[] = { COUNTERS(COUNTER_ROW) };
    bool enough = true;

    for (size_t i = 0; i < COUNTER_COUNT; i++)
        enough &= report_count(run, rows[i].words, tally->counts[i],
                               run->done / rows[i].histories * rows[i].times);
    for (size_t i = 0; event_name(i); i++)
        enough &= report_count(run, event_name(i), tally->events[i], run->done / EVENT_HISTORIES);
    return enough;
}

static int run_all(struct run *run)
{
    bool enough;

    if (run->is_here)
        history_run(run->seed);
    for (; run->done < run->count && !(run->stops && run->failed > 0); run->done++)
        run->failed += !run_history(run->seed + run->done);
    enough = report_counts(run);
    printf("%" PRIu64 " histories from seed %" PRIu64 ", %" PRIu64 " failed: %" PRIu64
           " operations, %" PRIu64 " commits, %" PRIu64 " faults, %" PRIu64
           " requests, digest %016" PRIx64 "\n",
           run->done, run->seed, run->failed, tally->counts[COUNT_OPERATIONS],
           tally->counts[COUNT_COMMITS], tally->counts[COUNT_FAULTS], tally->requests,
           tally->digest);
    return run->failed == 0 && enough ? EXIT_SUCCESS : EXIT_FAILURE;
}

static bool parse_options(int argc, char **argv, struct run *run)
{
    static const struct option options[] = {
        { "verbose", no_argument, NULL, 'v' },
        { "counts", no_argument, NULL, 'c' },
        { "stop", no_argument, NULL, 'x' },
        { "here", no_argument, NULL, '1' },
        { 0 },
    };

    for (int option; (option = cli_next_option(argc, argv, "vcx1", options, usage)) != -1;) {
        if (option == '?')
            return false;
        verbosity += option == 'v';
        run->shows_counts |= option == 'c';
        run->stops |= option == 'x';
        run->is_here |= option == '1';
    }
    return true;
}

/* What each history would otherwise do for itself. Fresh memory is what costs them most. */
static void prepare_libraries(void)
{
    sqlite3_config(SQLITE_CONFIG_SINGLETHREAD);
    sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
    sqlite3_initialize();
    curl_global_init(CURL_GLOBAL_DEFAULT);
    EVP_CIPHER_free(EVP_CIPHER_fetch(NULL, "AES-256-GCM", NULL));
    EVP_MD_free(EVP_MD_fetch(NULL, "SHA256", NULL));
    mallopt(M_MMAP_THRESHOLD, 32 * MIB);
    mallopt(M_TRIM_THRESHOLD, GIB);
    mallopt(M_TOP_PAD, 16 * MIB);
}

int main(int argc, char **argv)
{
    struct run run = { .count = 1 };
    struct error err;
    int status;

    if (!parse_options(argc, argv, &run))
        return EXIT_USAGE;
    if (argc - optind < 1 || argc - optind > 2)
        return cli_usage_error("give a SEED, and perhaps a COUNT");
    if (units_parse_count(argv[optind], 0, INT64_MAX, &run.seed, &err) < 0 ||
        (argv[optind + 1] &&
         units_parse_count(argv[optind + 1], 1, INT64_MAX, &run.count, &err) < 0))
        return cli_usage_error("%s", err.message);
    if (keys_create(&err) < 0)
        return cli_fail(&err);
    setvbuf(stdout, NULL, _IOLBF, 0);
    prepare_libraries();
    record_open();
    status = run_all(&run);
    keys_remove();
    return cli_finish(status, EXIT_FAILURE);
}
