/* Why a disk of this machine takes no writes, and what to do about it. A failed call's errno is
 * not enough: ENOSPC stands for blocks and for inodes, and SQLite may report a later call's. */
#pragma once

#include "util/error.h"
#include "util/os.h"

/* Fails, with the cause and the remedy, if this user could not now make a file in `dir` and write
 * `bytes` to it. Writes nothing. */
int local_disk_check(struct os *os, const char *dir, uint64_t bytes, struct error *err);

/* A filesystem that has stopped after an error may pass that check, as ext4 does. Opening a file
 * for writing shows it. This closes the file again, which drops the process's fcntl() locks on it.
 */
int local_disk_check_file(struct os *os, const char *path, struct error *err);

/* Fails unless `dir` still leads to the directory that `fd` has open. */
int local_disk_check_mounted(struct os *os, const char *dir, int fd, struct error *err);

/* Like error_from_errno(), for the message "cannot VERB PATH". Adds a remedy if the disk or the
 * permissions are the cause. `path` need not exist. */
#define local_disk_error(...) error_code(local_disk_format(__VA_ARGS__))

int local_disk_format(struct error *err, int number, const char *verb, const char *path);

/* What staged data leaves free on the disk of `dir`, for the database and for other programs. */
uint64_t local_disk_kept_bytes(struct os *os, const char *dir);
