/* Limits the requests that reads have in flight. A wide read takes a connection and a buffer for
 * each of k nodes, and dozens at once would all crawl, hedge and time out together. Reads pass in
 * the order of their arrival; narrow ones never wait. Any thread may call. */
#pragma once

#include "util/cancel.h"

struct gate;

struct gate *gate_new(void);
void gate_free(struct gate *gate);

/* Gives -EINTR, or -ETIMEDOUT once those inside have not moved for *timeout_ms. Otherwise takes
 * from *timeout_ms the time for which it has waited without any of them moving, down to a second.
 */
int gate_enter(struct gate *gate, uint32_t requests, int64_t *timeout_ms,
               const struct cancel *cancel);

/* Bytes have arrived. */
void gate_moved(struct gate *gate);
void gate_leave(struct gate *gate, uint32_t requests);
