/* A circular, doubly linked list whose links live inside its elements. */
#pragma once

#include <assert.h>

#include "util/base.h"

struct list {
    struct list *prev, *next;
};

/* The body may remove the current link. */
#define LIST_FOR_EACH(link, head)                                                                  \
    for (struct list * (link) = (head)->next, *link##_next = (link)->next; (link) != (head);       \
         (link) = link##_next, link##_next = (link)->next)

static inline void list_init(struct list *head)
{
    head->prev = head->next = head;
}

static inline bool list_is_empty(const struct list *head)
{
    return head->next == head;
}

static inline void list_append(struct list *head, struct list *link)
{
    assert(head->prev);
    *link = (struct list){ .prev = head->prev, .next = head };
    head->prev->next = link;
    head->prev = link;
}

/* Removes and returns the first link, or NULL if there is none. */
static inline struct list *list_take_first(struct list *head)
{
    struct list *first = head->next;

    if (first == head)
        return NULL;
    head->next = first->next;
    head->next->prev = head;
    list_init(first);
    return first;
}

/* Leaves `link` as an empty list, so removing it again is harmless. */
static inline void list_remove(struct list *link)
{
    link->prev->next = link->next;
    link->next->prev = link->prev;
    list_init(link);
}
