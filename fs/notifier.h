/* Tells the kernel to drop what it has cached, when the tree changes behind its back.
 *
 * The kernel may first wait for a request that is being served, and that request may be the very
 * one that found the change. So changes are queued, and a thread of its own passes them on.
 * Any thread may call. */
#pragma once

#include <fuse_lowlevel.h>

#include "volume/files/files.h"

struct notifier;

/* `name_cache_ms` is how long the kernel trusts a name that changes without a notification. */
struct notifier *notifier_new(struct fuse_session *session, struct files *files,
                              int64_t name_cache_ms);

/* Waits for the notifications that are under way, and sends no more. */
void notifier_stop(struct notifier *notifier);
void notifier_free(struct notifier *notifier);

/* These make a struct files_client, with the notifier as its context. The last three wait for the
 * kernel, so call them without any lock, and never from a read or a write. */
void notifier_changed(void *context, uint64_t ino, const char *name);
void notifier_drop_pages(void *context, uint64_t ino, uint64_t offset, uint64_t length);
void notifier_drop_name(void *context, uint64_t dir, const char *name);
void notifier_await(void *context, const struct cancel *cancel);

/* Has the kernel write back and drop the pages of every inode. */
void notifier_drop_all(struct notifier *notifier);
