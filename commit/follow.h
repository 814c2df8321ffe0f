/* Bringing a VOLUME's tree to the newest commit that the nodes show. It only reads them. */
#pragma once

#include "commit/state.h"
#include "meta/log.h"

struct following {
    struct job *job;
    const struct address_list *given; /* asked too, whether or not a roster names them; or NULL */
    const struct id *given_ids;
    bool rollback;
    meta_changed_fn *changed; /* may be NULL; runs under meta_lock() */
    void *context;

    /* Set by the call: */
    bool replayed, whole;
    struct stamp highest; /* above the ledger's head if a rollback went back */
};

/* Asks every node. The caller holds the publisher's turn. */
int follow_newest(struct volume *volume, struct following *following, struct error *err);

/* The same, from only the nodes of `board`, which is listed. Returns false if that did not
 * suffice, or the roster has changed. */
bool follow_board(struct volume *volume, struct board *board, struct following *following,
                  struct error *err);
