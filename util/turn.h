/* A lock for work that takes long, so waiting for it can be cancelled. */
#pragma once

#include "util/cancel.h"
#include "util/clock.h"
#include "util/error.h"

struct turn {
    pthread_mutex_t mutex;
    pthread_cond_t ended;
    bool taken;
};

void turn_init(struct turn *turn);
void turn_destroy(struct turn *turn);
int turn_take(struct turn *turn, const struct cancel *cancel, struct error *err);
bool turn_try(struct turn *turn);
void turn_end(struct turn *turn);
