/* What every program's command line has in common. */
#pragma once

#include <getopt.h>

#include "util/error.h"
#include "util/job.h"

#define EXIT_USAGE 2

/* Like getopt_long(), but --help (or -h) prints `usage` and --version the version, and both exit.
 * Without a `usage`, --help gives 'h'.
 * A bad option is reported, with the one that was probably meant, and gives '?'. */
int cli_next_option(int argc, char **argv, const char *letters, const struct option *options,
                    const char *usage);

/* Prints the mistake and points to --help. Returns EXIT_USAGE. */
int cli_usage_error(const char *format, ...) PRINTF_LIKE(1, 2);

/* Prints the error. Returns EXIT_FAILURE. */
int cli_fail(const struct error *err);

/* Returns `status`, or `failure` if standard output could not be written. It says why, unless the
 * reader has merely left, as head(1) does. */
int cli_finish(int status, int failure);

/* Raises the limit on descriptors to the hard one, and ignores SIGPIPE. */
void cli_prepare_for_serving(void);
/* The same for a program that talks to nodes. It also tunes malloc() for many requests at once. */
void cli_prepare_for_network(void);

/* A job whose progress shows on the terminal. From now on the first SIGINT, SIGTERM or SIGHUP only
 * cancels it, so that it can clean up; a second one does not wait for that. */
struct job *cli_job(void);
