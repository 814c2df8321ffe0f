/* A thread that runs one libmicrohttpd daemon. The library's own threads will not do: in 0.9.75,
 * one that finds exactly 128 sockets ready waits for yet another before it serves them. */
#pragma once

#include <microhttpd.h>

struct loop;

/* Takes the daemon, which uses epoll, has no thread and accepts so many connections. Returns NULL
 * for want of resources. */
struct loop *loop_start(struct MHD_Daemon *daemon, unsigned connections);

/* No connection may be suspended. */
void loop_stop(struct loop *loop);

/* The loop whose callback is calling. */
struct loop *loop_current(void);

/* Clients keep their connections open, so a loop that is nearly full closes those idle longest.
 * Its callbacks report each change. `context` is the connection's socket context. */
void loop_note_opened(struct MHD_Connection *connection, void **context);
void loop_note_closed(void *context);
void loop_note_busy(struct MHD_Connection *connection);
void loop_note_idle(struct MHD_Connection *connection);

/* Any thread may call. */
void loop_resume(struct loop *loop, struct MHD_Connection *connection);
