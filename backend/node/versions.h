/* The former entries of one directory of a server, as "Kept files" in liquidnode(1) lays them out.
 *
 * (1) A *version* is an entry together with the time during which it had its name. The present one
 *     began at its file's mtime, or at its directory's mark; former ones lie in KEPT_DIRECTORY.
 * (2) A path has one directory on the disk. While it is deleted, that directory is *hidden* in its
 *     parent's KEPT_DIRECTORY, and so keeps the versions of what was in it.
 * (3) Nothing here removes the last name of a file, so a crash at any point loses none.
 *
 * `dir` is a descriptor. Calls return 0 or a negative errno value. Times are nanoseconds since
 * 1970, by this machine's clock.
 *
 * Locking: whoever changes `dir` holds versions_lock() on it, a parent's before its child's. That
 * excludes other threads and other processes alike. */
#pragma once

#include <dirent.h>
#include <sys/stat.h>

#include "util/base.h"

#define KEPT_DIRECTORY ".kept"
#define HIDDEN_PREFIX "hidden-"
#define MARK_BORN "born"   /* when the directory got its name */
#define MARK_SINCE "since" /* at a server's top: no version that ended later is missing */
#define MS_NS INT64_C(1000000)

struct version {
    int64_t born_ns, died_ns;
    bool is_directory;
    const char *name;   /* that it had */
    const char *stored; /* its name in KEPT_DIRECTORY */
};

int64_t versions_now_ns(void);

/* `out` points into `stored`. */
bool version_parse(const char *stored, struct version *out);

/* Returns a descriptor, and follows no link. */
int versions_open(int dir, const char *name);

/* Visits every entry but "." and "..", and returns the first failure after trying all. */
typedef int versions_entry_fn(void *context, int dir, const struct dirent *entry);
int versions_each(int dir, versions_entry_fn *visit, void *context);

/* Whether a client could enter it. */
bool versions_is_subdirectory(int dir, const struct dirent *entry);

/* Closing `dir` unlocks it too. */
int versions_lock(int dir);
void versions_unlock(int dir);

/* A time that is stored with the directory; 0 if it has none. */
int64_t versions_mark(int dir, const char *mark);
int versions_set_mark(int dir, const char *mark, int64_t time_ns);

/* When the present entry, of which `status` tells, got its name. */
int64_t versions_born_ns(int dir, const char *name, const struct stat *status);

/* Ends the present version of a file, and gives its status. With `stay`, it keeps its name as well,
 * for the caller to replace in one step. */
int versions_retire_file(int dir, const char *name, bool stay, int64_t now_ns, struct stat *status);

/* -ENOTEMPTY if a client could see anything in it. */
int versions_retire_directory(int dir, const char *name, int64_t now_ns);

/* For an open file that is about to get its name. */
int versions_stamp(int file, int64_t now_ns);

/* Each begins a version, or gives -EEXIST. */
int versions_make_directory(int dir, const char *name, int64_t now_ns);
int versions_restore_file(int dir, const struct version *version, int64_t now_ns);
