#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#include "backend/node/server.h"
#include "util/cli.h"
#include "util/units.h"

#define THREADS_MAX 1024

static const char usage[] =
    "Usage: liquidnode [OPTION]... DIR\n"
    "Serves DIR over HTTP, in the foreground. Any path under it can be a node of liquidfs.\n"
    "\n"
    "  --listen HOST:PORT  where to listen (default 127.0.0.1:7402; port 0 picks a free one)\n"
    "  --token-file FILE   serve only clients that send the token in FILE\n"
    "  --no-token          serve anyone, even beyond loopback\n"
    "  --tls-cert FILE     serve HTTPS with this certificate chain\n"
    "  --tls-key FILE      and this key\n"
    "  --threads N         event loops (default: one for each processor)\n"
    "  --help, --version\n";

static int parse_arguments(int argc, char **argv, struct server_options *out)
{
    static const struct option options[] = {
        { "listen", required_argument, NULL, 'l' },
        { "token-file", required_argument, NULL, 't' },
        { "no-token", no_argument, NULL, 'n' },
        { "tls-cert", required_argument, NULL, 'c' },
        { "tls-key", required_argument, NULL, 'k' },
        { "threads", required_argument, NULL, 'j' },
        { 0 },
    };
    uint64_t threads = 0;
    struct error err;

    for (int option; (option = cli_next_option(argc, argv, "", options, usage)) != -1;) {
        if (option == 'l')
            out->listen = optarg;
        else if (option == 't')
            out->token_file = optarg;
        else if (option == 'n')
            out->without_token = true;
        else if (option == 'c')
            out->certificate_file = optarg;
        else if (option == 'k')
            out->key_file = optarg;
        else if (option != 'j')
            return EXIT_USAGE;
        else if (units_parse_count(optarg, 1, THREADS_MAX, &threads, &err) < 0)
            return cli_usage_error("--threads: %s", err.message);
    }
    if (argc - optind != 1)
        return cli_usage_error("name one directory to serve");
    if (!out->certificate_file != !out->key_file)
        return cli_usage_error("--tls-cert and --tls-key go together");
    if (out->token_file && out->without_token)
        return cli_usage_error("give --token-file or --no-token, not both");
    out->threads = (unsigned)threads;
    out->directory = argv[optind];
    return EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    struct server_options options = { .listen = "127.0.0.1:7402" };
    int received, status = parse_arguments(argc, argv, &options);
    struct server *server;
    struct error err;
    sigset_t endings;

    if (status != EXIT_SUCCESS)
        return status;
    cli_prepare_for_serving();
    sigemptyset(&endings);
    sigaddset(&endings, SIGINT);
    sigaddset(&endings, SIGTERM);
    sigprocmask(SIG_BLOCK, &endings, NULL);
    if (server_start(&options, &server, &err) < 0)
        return cli_fail(&err);
    printf("liquidnode: listening on %s\n", server_url(server));
    fflush(stdout);
    sigwait(&endings, &received);

    /* A second signal ends it even if a disk hangs. */
    sigprocmask(SIG_UNBLOCK, &endings, NULL);
    server_stop(server);
    return EXIT_SUCCESS;
}
