#include "util/turn.h"

void turn_init(struct turn *turn)
{
    pthread_mutex_init(&turn->mutex, NULL);
    cond_init(&turn->ended);
    turn->taken = false;
}

void turn_destroy(struct turn *turn)
{
    pthread_cond_destroy(&turn->ended);
    pthread_mutex_destroy(&turn->mutex);
}

int turn_take(struct turn *turn, const struct cancel *cancel, struct error *err)
{
    bool busy;

    pthread_mutex_lock(&turn->mutex);
    while (turn->taken && !cancelled(cancel))
        cond_wait_until(&turn->ended, &turn->mutex, clock_ms() + CANCEL_POLL_MS);
    busy = turn->taken;
    turn->taken = true;
    pthread_mutex_unlock(&turn->mutex);
    return busy ? error_set(err, -EINTR, "interrupted") : 0;
}

bool turn_try(struct turn *turn)
{
    bool busy;

    pthread_mutex_lock(&turn->mutex);
    busy = turn->taken;
    turn->taken = true;
    pthread_mutex_unlock(&turn->mutex);
    return !busy;
}

void turn_end(struct turn *turn)
{
    pthread_mutex_lock(&turn->mutex);
    turn->taken = false;
    pthread_cond_broadcast(&turn->ended);
    pthread_mutex_unlock(&turn->mutex);
}
