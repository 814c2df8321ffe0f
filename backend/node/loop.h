/* A thread that runs one libmicrohttpd daemon. The library's own threads will not do: in 0.9.75,
 * one that finds exactly 128 sockets ready waits for yet another before it serves them. */
#pragma once

#include "backend/node/lobby.h"

struct loop;

/* Takes the daemon, which uses epoll, has no thread and accepts so many connections. Returns NULL
 * for want of resources. */
struct loop *loop_start(struct MHD_Daemon *daemon, unsigned connections);

/* No connection may be suspended. */
void loop_stop(struct loop *loop);

/* The loop whose callback is calling. */
struct loop *loop_current(void);
struct lobby *loop_lobby(struct loop *loop);

/* Any thread may call. */
void loop_resume(struct loop *loop, struct MHD_Connection *connection);
