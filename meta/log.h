/* The tree as put and delete records, for its copy on the nodes. meta/meta.h has the common rules.
 *
 * A dump emits the tree of one instant as records: all of it, or what has changed. A replay applies
 * them. Records cover inodes, names, extended attributes, extents, settings, the objects that hold
 * files' data, and the counters that number them.
 *
 * An era is the time from one dump to the next. Every change is remembered with its era, until the
 * dump of that era or of a later one is published. So a dump that is abandoned, or lost in a crash,
 * loses nothing. There is one dump at a time. */
#pragma once

#include "meta/meta.h"

struct meta_dump;

/* Receives whole records, at most a few MiB at a time. Runs without the lock. */
typedef int meta_records_fn(void *context, const uint8_t *records, size_t bytes);

/* Whether there is anything to publish, or garbage that waits for a dump. */
int meta_has_changes(struct meta *meta, bool *out);

/* Whether the nodes lack anything of the tree, its settings or the objects of its files. */
int meta_has_tree_changes(struct meta *meta, bool *out);

/* Whether the last published dump has this stored object, under its present name. */
int meta_object_is_published(struct meta *meta, uint64_t id, bool *out);

/* The era of that dump; 0 if there is none. */
uint64_t meta_published_era(struct meta *meta);

/* Ends the era. Drops the sealed and stored objects of files that no extent refers to, flushes,
 * and keeps a view of this instant. The caller has sealed and synced every open object. */
int meta_dump_begin(struct meta *meta, struct meta_dump **out, struct error *err);
uint64_t meta_dump_era(const struct meta_dump *dump);

/* Emits the tree at the dump, or with `whole` false what changed since the last published one, and
 * lets the view go. Other calls go on meanwhile. */
int meta_dump_tree(struct meta_dump *dump, bool whole, meta_records_fn *emit, void *context,
                   struct error *err);

/* Emits, in the same way, the objects as they are now. Call it once all that were sealed at the
 * dump are stored, or it gives -EAGAIN. It flushes nothing, and needs nothing flushed. */
int meta_dump_objects(struct meta_dump *dump, bool whole, meta_records_fn *emit, void *context,
                      struct error *err);

/* The nodes have it: forgets the changes that it covers. */
int meta_dump_published(struct meta_dump *dump);

/* The same, in one transaction with a note that says which commit it was. */
int meta_dump_published_with_note(struct meta_dump *dump, const char *key,
                                  const struct buffer *note);
void meta_dump_free(struct meta_dump *dump);

/* Tells a follower's kernel what to forget. `name` is NULL for the inode's attributes and data.
 * A whole replay makes one call, with an ino of 0. */
typedef void meta_changed_fn(void *context, uint64_t ino, const char *name);

/* Replays commits, in order, for recovery and followers. The lock is held from begin to end, so
 * nobody sees half a commit; a replay that is not ended with `keep` changes nothing. With `whole`
 * the records replace the tree. Records are untrusted: bad ones give -EBADMSG, and those of a
 * newer format -EPROTONOSUPPORT. Replayed changes count as published, and new objects as lacking no
 * fragment. `changed` may be NULL. */
struct meta_replay;

/* A note that the caller puts before the end is part of the same transaction. */
int meta_replay_begin(struct meta *meta, bool whole, meta_changed_fn *changed, void *context,
                      struct meta_replay **out, struct error *err);

/* The stream may be split anywhere. */
int meta_replay_feed(struct meta_replay *replay, const uint8_t *records, size_t bytes,
                     struct error *err);
int meta_replay_end(struct meta_replay *replay, bool keep, struct error *err);

/* For a new writer of `generation`, whose tree is a commit of the lower `base_generation`. Leaves a
 * gap for the inodes and objects that other writers numbered since, which a follower may still
 * have open. The gap follows from the generations alone, so it holds even if it is not published.
 * It is wider if the writer `passes_over` later commits, or may. */
int meta_skip_numbers(struct meta *meta, uint64_t base_generation, uint64_t generation,
                      bool passes_over);
