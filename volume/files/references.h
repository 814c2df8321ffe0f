/* Counts the references that the client (the kernel, under FUSE) holds to each inode, so that an
 * orphan goes with its last one.
 *
 * Counts are exact for a limited number of inodes. The rest share a fixed set of counters, which
 * can only make an inode go later, never early.
 *
 * Locking: any thread may call. */
#pragma once

#include "util/base.h"
#include "util/os.h"

struct references;

typedef void references_fn(void *context, uint64_t ino);

/* `release` runs without the mutex, for each orphan that has no reference left. */
struct references *references_new(struct os *os, size_t exact_limit, references_fn *release,
                                  void *context);
void references_free(struct references *references);

void references_add(struct references *references, uint64_t ino, bool has_xattrs);
void references_drop(struct references *references, uint64_t ino, uint64_t count);

/* The inode has lost its last name. */
void references_orphan(struct references *references, uint64_t ino);

/* The kernel asks for an extended attribute before every write, and nearly always in vain. */
bool references_may_have_xattrs(struct references *references, uint64_t ino);
void references_note_xattrs(struct references *references, uint64_t ino);

/* Visits, without the mutex, every inode that may have a reference. */
void references_each(struct references *references, references_fn *visit, void *context);
