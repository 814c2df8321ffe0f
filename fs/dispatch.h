/* The threads that take the kernel's requests and answer them.
 *
 * Most requests take a few microseconds, far less than waking a thread does, and a program sends
 * the next one only when it has its answer. So one thread serves them all, and between requests
 * that follow closely it does not sleep. Others join when a request says that it will take long,
 * or turns out to. */
#pragma once

#include <fuse_lowlevel.h>

struct dispatcher;

/* Answers one request, on any of the threads. */
typedef void dispatcher_serve_fn(void *context, const struct fuse_buf *request);

struct dispatcher *dispatcher_new(struct fuse_session *fuse, dispatcher_serve_fn *answer,
                                  void *context);
void dispatcher_free(struct dispatcher *dispatcher);

/* Serves until the filesystem is unmounted or dispatcher_stop() is called, and then waits for the
 * requests that are being served. Returns 0 or the error that ended it. */
int dispatcher_run(struct dispatcher *dispatcher);
void dispatcher_stop(struct dispatcher *dispatcher);

/* For a request that is about to wait or to move much data: lets another thread take the next. */
void dispatcher_may_block(void);
