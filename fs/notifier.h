/* Tells the kernel to drop what it has cached, when the tree changes behind its back.
 *
 * The kernel may first wait for a request that is being served, and that request may be the very
 * one that found the change. So changes are queued, and a thread of its own passes them on.
 * Any thread may call. */
#pragma once

#include <fuse_lowlevel.h>

#include "volume/files/references.h"

struct notifier;

struct notifier *notifier_new(struct fuse_session *session, struct references *references);

/* Waits for what the kernel is being told, and tells it nothing more. */
void notifier_stop(struct notifier *notifier);
void notifier_free(struct notifier *notifier);

/* A meta_changed_fn, with the notifier as its context. An ino of 0 stands for every inode. */
void notifier_changed(void *context, uint64_t ino, const char *name);

/* Has the kernel write back and drop a range of an inode's pages now; a length of 0 is all. Call it
 * without any lock, and never from a read or a write. */
void notifier_drop_pages(struct notifier *notifier, uint64_t ino, uint64_t offset, uint64_t length);

/* The same for every inode. */
void notifier_drop_all(struct notifier *notifier);
