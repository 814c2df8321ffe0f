/* Small requests to many nodes, without a timeout for each. Behind a busy server they wait for one
 * another, so what tells a silent node from a queue is how long it has been since any answered. */
#pragma once

#include "backend/transport.h"

/* The result of a call that is still under way. */
#define CALL_PENDING 1

/* Asked every CANCEL_POLL_MS without an answer, with the time that none has come for. */
typedef bool canvass_over_fn(void *context, int64_t quiet_ms);

/* Runs GET and LIST calls until all have ended or `is_over` says so; the rest get -ETIMEDOUT. */
void canvass(struct os *os, struct transport *transport, struct call *calls, size_t count,
             canvass_over_fn *is_over, void *context);
