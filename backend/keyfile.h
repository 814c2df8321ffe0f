/* A user's secret: random bytes, or a passphrase however an editor saved it, or one that is typed.
 */
#pragma once

#include "util/error.h"

#define KEYFILE_MAX_BYTES MIB
#define PASSPHRASE_MAX_BYTES 1000

/* As a key file, this stands for a passphrase that is typed. */
#define KEYFILE_PROMPT "/dev/tty"

struct secret {
    uint8_t *data;
    size_t bytes, capacity;
};

/* Fails with -EKEYREJECTED. The file may be a pipe. */
int keyfile_read(const char *path, struct secret *out, struct error *err);

bool keyfile_is_prompt(const char *path);

/* KEYFILE_PROMPT if a person is at this program's standard input, and otherwise NULL. */
const char *keyfile_prompt_if_attended(void);

/* What KEYFILE_PROMPT gives on this thread, instead of asking. NULL wipes it. */
void keyfile_remember(const char *passphrase);

/* Asks twice, and warns if it is weak. The caller wipes `out`. */
int keyfile_ask_new(char out[PASSPHRASE_MAX_BYTES + 1], struct error *err);

/* These log a warning if every user may read the file; the second also if its secret is weak.
 * They pass over NULL, and all but regular files. */
void keyfile_warn_if_exposed(const char *path);
void keyfile_warn_of_new(const char *path);

/* Syncs the file, which must outlast this command, a power cut, the mount and the state directory.
 * One that would not gives -EKEYREJECTED. */
int keyfile_make_durable(const char *path, const char *state_dir, struct error *err);

/* Text becomes UTF-8 without a byte-order mark, carriage returns or final newlines. Anything else
 * is taken whole. */
struct secret keyfile_parse(const uint8_t *file, size_t bytes);

/* Wipes it first. */
void secret_free(struct secret *secret);
