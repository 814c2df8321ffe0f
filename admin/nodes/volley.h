/* At most one call to each recruit, side by side. */
#pragma once

#include "cluster/provision.h"

struct volley {
    struct enlistment *enlistment;
    struct call *calls;
    struct recruit **recruits; /* of each call */
    size_t count;
};

struct volley volley_new(struct enlistment *enlistment);
struct call *volley_add(struct volley *volley, struct recruit *recruit, enum method method,
                        const char *path);
void volley_free(struct volley *volley);

/* Each sends the calls. The last two name the first that failed with anything but `tolerated`. */
void volley_send(struct volley *volley);
int volley_read(struct volley *volley, int tolerated, struct error *err);
int volley_write(struct volley *volley, int tolerated, struct error *err);

/* Makes or deletes the directory that an endpoint stands for. Returns the call's result. */
int volley_of_one(const struct enlistment *enlistment, enum method method,
                  struct endpoint *endpoint);
