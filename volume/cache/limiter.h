/* Limits the requests that reads have in flight. A wide read takes a connection and a buffer for
 * each of k nodes, and dozens at once would all be slow, and time out together. Reads enter in
 * the order of their arrival; narrow ones never wait. Any thread may call. */
#pragma once

#include "util/cancel.h"
#include "util/os.h"

struct limiter;

struct limiter *limiter_new(struct os *os);
void limiter_free(struct limiter *limiter);

/* Gives -EINTR, or -ETIMEDOUT once the reads in flight have made no progress for *timeout_ms.
 * Otherwise *timeout_ms loses the time spent without progress, but keeps at least a second. */
int limiter_enter(struct limiter *limiter, uint32_t requests, int64_t *timeout_ms,
                  const struct cancel *cancel);

/* Bytes have arrived. */
void limiter_note_progress(struct limiter *limiter);
void limiter_leave(struct limiter *limiter, uint32_t requests);
