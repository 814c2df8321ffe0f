#include "util/cli.h"

#include <malloc.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#include "util/log.h"
#include "util/progress.h"
#include "util/text.h"

#define OPTIONS_MAX 64

enum {
    OPTION_VERSION = 0x10000,
};

static struct cancel interrupted;

static void report_unknown(const char *word, const struct option *options, size_t count)
{
    bool is_long = strncmp(word, "--", 2) == 0;
    const char *names[OPTIONS_MAX], *meant;
    char name[64];

    word += is_long ? 2 : 1;
    snprintf(name, sizeof(name), "%.*s", (int)strcspn(word, "="), word);
    for (size_t i = 0; i < count; i++)
        names[i] = options[i].name;
    meant = text_closest(name, names, count);
    if (!is_long && meant && strcmp(meant, name) == 0)
        cli_usage_error("unknown option -%s; did you mean --%s?", name, name);
    else if (!is_long)
        cli_usage_error("unknown option -%c", optopt);
    else if (meant && strcmp(meant, name) == 0)
        cli_usage_error("option --%s takes no value", name);
    else if (meant)
        cli_usage_error("unknown option --%s; did you mean --%s?", name, meant);
    else
        cli_usage_error("unknown option --%s", name);
}

/* The word that getopt_long() reads next. Afterwards `optind` may or may not have passed it. */
static const char *next_word(int argc, char **argv)
{
    for (int i = optind; i < argc; i++)
        if (argv[i][0] == '-' && argv[i][1])
            return argv[i];
    return "-";
}

int cli_next_option(int argc, char **argv, const char *letters, const struct option *options,
                    const char *usage)
{
    struct option all[OPTIONS_MAX + 1] = {
        { "help", no_argument, NULL, 'h' },
        { "version", no_argument, NULL, OPTION_VERSION },
    };
    const char *word = next_word(argc, argv);
    char all_letters[OPTIONS_MAX];
    size_t count = 2;
    int option;

    for (; options && options->name && count < OPTIONS_MAX; options++)
        all[count++] = *options;
    snprintf(all_letters, sizeof(all_letters), ":h%s", letters);
    option = getopt_long(argc, argv, all_letters, all, NULL);
    switch (option) {
    case 'h':
        if (!usage)
            return option;
        fputs(usage, stdout);
        exit(cli_finish(EXIT_SUCCESS, EXIT_FAILURE));
    case OPTION_VERSION:
        printf("%s %s\n", program_invocation_short_name, LIQUIDFS_VERSION);
        exit(cli_finish(EXIT_SUCCESS, EXIT_FAILURE));
    case ':':
        cli_usage_error("option %s needs a value", word);
        return '?';
    case '?':
        report_unknown(word, all, count);
        return '?';
    default:
        return option;
    }
}

int cli_usage_error(const char *format, ...)
{
    char text[1024];
    va_list args;

    va_start(args, format);
    text_vformat(text, sizeof(text), format, args);
    va_end(args);
    log_error("%s", text);
    fprintf(stderr, "Try '%s --help'.\n", program_invocation_short_name);
    return EXIT_USAGE;
}

int cli_fail(const struct error *err)
{
    progress_clear();
    log_error("%s", err->message);
    return EXIT_FAILURE;
}

int cli_finish(int status, int failure)
{
    progress_clear();
    if (fflush(stdout) == 0 && !ferror(stdout))
        return status;
    if (errno != EPIPE)
        log_error("cannot write to standard output: %s", strerror(errno));
    return failure;
}

/* libcurl allocates a buffer for each request. Left to itself, the allocator gives a wide call's
 * worth of them back to the kernel every time, and faulting them in again triples a read's cost.
 * Few heaps bound what is kept instead. */
static void keep_freed_memory(void)
{
#ifdef M_ARENA_MAX
    mallopt(M_ARENA_MAX, 2);
    mallopt(M_MMAP_THRESHOLD, 4 * MIB);
    mallopt(M_TRIM_THRESHOLD, 64 * MIB);
    mallopt(M_TOP_PAD, 32 * MIB);
#endif
}

void cli_prepare_for_network(void)
{
    cli_prepare_for_serving();
    keep_freed_memory();
}

void cli_prepare_for_serving(void)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
    signal(SIGPIPE, SIG_IGN);
}

static void on_signal(int number)
{
    (void)number;
    cancel_raise(&interrupted);
}

static void show_progress(struct job *job, const char *label, uint64_t done, uint64_t total)
{
    (void)job;
    progress_show(label, done, total);
}

struct job *cli_job(void)
{
    static struct job job = { .cancel = &interrupted, .progress = show_progress };
    const struct sigaction once = { .sa_handler = on_signal,
                                    .sa_flags = (int)(SA_RESETHAND | SA_RESTART) };
    struct sigaction hang_up;

    sigaction(SIGINT, &once, NULL);
    sigaction(SIGTERM, &once, NULL);
    /* Under nohup(1) it stays ignored. */
    if (sigaction(SIGHUP, NULL, &hang_up) == 0 && hang_up.sa_handler != SIG_IGN)
        sigaction(SIGHUP, &once, NULL);
    return &job;
}
