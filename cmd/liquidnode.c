#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#include "backend/node/server.h"
#include "backend/node/undelete.h"
#include "util/cli.h"
#include "util/os.h"
#include "util/text.h"
#include "util/units.h"

#define THREADS_MAX 1024

static const char usage[] =
    "Usage: liquidnode [OPTION]... DIR\n"
    "       liquidnode --undelete TIME [--force] DIR\n"
    "Serves DIR over HTTP, in the foreground. Any path under it can be a node of liquidfs.\n"
    "\n"
    "  --listen HOST:PORT       where to listen (default 127.0.0.1:7402; port 0 picks a free one)\n"
    "  --token-file FILE        serve only clients that send the token in FILE\n"
    "  --read-token-file FILE   and let those that send this one read, but not write\n"
    "  --no-token               serve anyone, even beyond loopback\n"
    "  --tls-cert FILE          serve HTTPS with this certificate chain\n"
    "  --tls-key FILE           and this key\n"
    "  --threads N              event loops (default: one for each processor)\n"
    "  --keep-deleted DURATION  keep what clients delete or replace for that long, such as 14d\n"
    "  --undelete TIME          make DIR as it was at 2026-12-24T18:00:00Z, or 2d ago, and exit\n"
    "  --force                  with --undelete: even if files of that time may be gone\n"
    "  --help, --version\n";

struct node_arguments {
    struct server_options server;
    bool has_server_option;
    int64_t undelete_ms; /* 0 to serve */
    bool force;
};

static int take_server_option(struct server_options *out, int option)
{
    uint64_t threads = out->threads;
    struct error err;

    if (option == 'l')
        out->listen = optarg;
    else if (option == 't')
        out->token_file = optarg;
    else if (option == 'r')
        out->read_token_file = optarg;
    else if (option == 'n')
        out->without_token = true;
    else if (option == 'c')
        out->certificate_file = optarg;
    else if (option == 'k')
        out->key_file = optarg;
    else if (option == 'd' && units_parse_duration(optarg, &out->keep_deleted_ms, &err) < 0)
        return cli_usage_error("--keep-deleted: %s", err.message);
    else if (option == 'j' && units_parse_count(optarg, 1, THREADS_MAX, &threads, &err) < 0)
        return cli_usage_error("--threads: %s", err.message);
    out->threads = (unsigned)threads;
    return option == '?' ? EXIT_USAGE : EXIT_SUCCESS;
}

static int take_option(struct node_arguments *args, int option)
{
    struct error err;

    if (option == 'u' &&
        units_parse_past(optarg, os_wall_ms(&system_os), &args->undelete_ms, &err) < 0)
        return cli_usage_error("--undelete: %s", err.message);
    args->force |= option == 'f';
    if (option == 'u' || option == 'f')
        return EXIT_SUCCESS;
    args->has_server_option = true;
    return take_server_option(&args->server, option);
}

static int parse_arguments(int argc, char **argv, struct node_arguments *args)
{
    static const struct option options[] = {
        { "listen", required_argument, NULL, 'l' },
        { "token-file", required_argument, NULL, 't' },
        { "read-token-file", required_argument, NULL, 'r' },
        { "no-token", no_argument, NULL, 'n' },
        { "tls-cert", required_argument, NULL, 'c' },
        { "tls-key", required_argument, NULL, 'k' },
        { "threads", required_argument, NULL, 'j' },
        { "keep-deleted", required_argument, NULL, 'd' },
        { "undelete", required_argument, NULL, 'u' },
        { "force", no_argument, NULL, 'f' },
        { 0 },
    };
    struct server_options *server = &args->server;

    for (int option; (option = cli_next_option(argc, argv, "", options, usage)) != -1;)
        if (take_option(args, option) != EXIT_SUCCESS)
            return EXIT_USAGE;
    if (argc - optind != 1)
        return cli_usage_error("name one directory to %s",
                               args->undelete_ms ? "undelete" : "serve");
    if (args->undelete_ms && args->has_server_option)
        return cli_usage_error("--undelete serves nothing, and takes no option but --force");
    if (args->force && !args->undelete_ms)
        return cli_usage_error("--force goes with --undelete");
    if (!server->certificate_file != !server->key_file)
        return cli_usage_error("--tls-cert and --tls-key go together");
    if (server->token_file && server->without_token)
        return cli_usage_error("give --token-file or --no-token, not both");
    if (server->read_token_file && !server->token_file)
        return cli_usage_error("--read-token-file needs --token-file, or anyone could write");
    server->directory = argv[optind];
    return EXIT_SUCCESS;
}

static int run_undelete(const struct node_arguments *args)
{
    const char *directory = args->server.directory;
    int64_t began_ms = os_wall_ms(&system_os);
    struct undelete_result result;
    struct error err;

    if (undelete(directory, args->undelete_ms, args->force, &result, &err) < 0)
        return cli_fail(&err);
    printf("%s is as it was at %s: %" PRIu64 " file%s put back, %" PRIu64 " moved aside.\n",
           directory, units_timestamp(args->undelete_ms).text, result.restored,
           plural(result.restored), result.moved_aside);
    if (result.restored + result.moved_aside > 0)
        printf("'--undelete %.19s.%03dZ' undoes this.\n", units_timestamp(began_ms - 1).text,
               (int)((began_ms - 1) % SECOND_MS));
    printf("Once every server has the same time, 'liquidfsck --recover' gives the tree of that "
           "time.\n");
    return cli_finish(EXIT_SUCCESS, EXIT_FAILURE);
}

static int serve(const struct server_options *options)
{
    int received;
    struct server *server;
    struct error err;
    sigset_t endings;

    sigemptyset(&endings);
    sigaddset(&endings, SIGINT);
    sigaddset(&endings, SIGTERM);
    sigprocmask(SIG_BLOCK, &endings, NULL);
    if (server_start(options, &server, &err) < 0)
        return cli_fail(&err);
    printf("liquidnode: listening on %s\n", server_url(server));
    fflush(stdout);
    sigwait(&endings, &received);

    /* A second signal ends it even if a disk hangs. */
    sigprocmask(SIG_UNBLOCK, &endings, NULL);
    server_stop(server);
    return EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    struct node_arguments args = { .server.listen = "127.0.0.1:7402" };
    int status = parse_arguments(argc, argv, &args);

    if (status != EXIT_SUCCESS)
        return status;
    cli_prepare_for_serving();
    return args.undelete_ms ? run_undelete(&args) : serve(&args.server);
}
