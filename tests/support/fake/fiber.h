/* Stacks that take turns on one thread of the system. A switch makes no system call, and fork()
 * copies them all. */
#pragma once

#include <setjmp.h>

#include "util/base.h"

/* All zeros stands for the caller's own stack. */
struct fiber {
    jmp_buf context;
    void (*entry)(void); /* until it has started */
    const void *stack;
    size_t stack_bytes;
    bool owns_stack;
};

/* `entry` runs at the first switch to the fiber, and must not return. */
void fiber_init(struct fiber *fiber, void (*entry)(void));

/* Abandons it wherever it is. A fiber may do this to itself, just before fiber_leave(). */
void fiber_destroy(struct fiber *fiber);

void fiber_switch(struct fiber *from, struct fiber *to);
_Noreturn void fiber_leave(struct fiber *to);
