/* The HTTP side of the page's server: its connections and its answers. For one thread. */
#pragma once

#include "volume/volume.h"

struct site;

/* Takes the listening socket. `address` is as the owner wrote it. */
int site_open(struct volume *volume, int listen_fd, const char *address, struct site **out,
              struct error *err);

/* Does nothing with NULL. */
void site_close(struct site *site);

/* Waits for clients, at most for a second or until `wake_fd` can be read, and serves them. */
void site_serve(struct site *site, int wake_fd);
