/* A database in a scratch directory, for the suites of meta/. A failure fails the test. */
#pragma once

#include <sys/stat.h>

#include "meta/log.h"
#include "meta/nodes.h"
#include "meta/tree.h"
#include "tests/support/unit.h"

/* It starts with one group, number 1, whose slot i is on node i + 1. */
#define DATABASE_SLOTS 6
#define DATABASE_FRAGMENT_BYTES 100
#define SOME_TIME ((struct timespec){ 1000, 1 })

#define assert_zero(call) assert_int_equal(call, 0)

/* The caller frees the path; removing does that. */
char *scratch_dir_new(void);
void scratch_dir_remove(char *dir);

struct database {
    char *dir;
    struct meta *meta;
};

struct database database_new(void);
void database_reopen(struct database *database);
void database_free(struct database *database);

uint64_t database_make(struct meta *meta, uint64_t dir, const char *name, uint32_t mode);

/* Stores the object under a new name, whole. With an id of 0 it makes one. */
struct meta_object database_store(struct meta *meta, uint64_t id, uint64_t size);

/* A file in the root that fills a stored object of its own. */
uint64_t database_file(struct meta *meta, const char *name, uint64_t size, struct meta_object *out);

struct meta_totals database_totals(struct meta *meta);

/* A meta_records_fn that appends to a buffer. */
int database_gather(void *context, const uint8_t *records, size_t bytes);

/* Cuts, dumps and publishes. The caller frees the records. */
struct buffer database_commit(struct meta *meta, bool whole);
int database_replay(struct meta *meta, bool whole, const struct buffer *records);

/* Everything that records hold of the inodes up to `last_ino`, and the settings, as text. */
char *database_describe(struct meta *meta, uint64_t last_ino);

/* Appends what is said there of an inode, less its number, its entries and its extents. */
void database_describe_attributes(struct meta *meta, const struct inode *inode,
                                  struct buffer *text);

/* Flushes, checks, and counts the findings. One of them must contain `expected`, if it is given. */
struct findings {
    unsigned mended, left;
};

struct findings database_check(struct meta *meta, bool mend, const char *expected);
void assert_database_sound(struct meta *meta);
