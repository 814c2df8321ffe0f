#undef _FORTIFY_SOURCE /* which takes a jump to another stack for an attack */
#include "tests/support/fake/fiber.h"

#include <assert.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <ucontext.h>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_UNPOISON_MEMORY_REGION(data, bytes) ((void)0)
#define __sanitizer_start_switch_fiber(saved, stack, bytes) ((void)(saved))
#define __sanitizer_finish_switch_fiber(saved, stack, bytes) ((void)(saved))
#endif

#define STACK_BYTES (512 * KIB)
#define GUARD_BYTES (64 * KIB)
#define SPARE_STACKS_MAX 1024

/* A used stack is cheaper than a new one, whose pages must be faulted in. */
static const void *spare_stacks[SPARE_STACKS_MAX];
static size_t spare_count;

static struct fiber *leaving, *arriving;

static const void *stack_new(void)
{
    uint8_t *area = mmap(NULL, GUARD_BYTES + STACK_BYTES, PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);

    if (area == MAP_FAILED || mprotect(area, GUARD_BYTES, PROT_NONE) < 0)
        abort();
    return area + GUARD_BYTES;
}

void fiber_init(struct fiber *fiber, void (*entry)(void))
{
    *fiber = (struct fiber){ .entry = entry, .stack_bytes = STACK_BYTES, .owns_stack = true };
    fiber->stack = spare_count > 0 ? spare_stacks[--spare_count] : stack_new();
    ASAN_UNPOISON_MEMORY_REGION(fiber->stack, STACK_BYTES);
}

void fiber_destroy(struct fiber *fiber)
{
    assert(spare_count < SPARE_STACKS_MAX);
    if (fiber->owns_stack)
        spare_stacks[spare_count++] = fiber->stack;
}

/* This is also how the bounds of the system's own stack become known. */
static void arrive(void *sanitizer_state)
{
    __sanitizer_finish_switch_fiber(sanitizer_state, leaving ? &leaving->stack : NULL,
                                    leaving ? &leaving->stack_bytes : NULL);
}

static void start(void)
{
    void (*entry)(void) = arriving->entry;

    arrive(NULL);
    arriving->entry = NULL;
    entry();
}

static _Noreturn void jump(struct fiber *from, struct fiber *to, void **sanitizer_state)
{
    static ucontext_t context;

    leaving = from;
    arriving = to;
    __sanitizer_start_switch_fiber(sanitizer_state, to->stack, to->stack_bytes);
    if (!to->entry)
        _longjmp(to->context, 1);
    getcontext(&context);
    context.uc_stack = (stack_t){ .ss_sp = (void *)arriving->stack, .ss_size = STACK_BYTES };
    makecontext(&context, start, 0);
    setcontext(&context);
    abort();
}

void fiber_switch(struct fiber *from, struct fiber *to)
{
    void *sanitizer_state = NULL;

    if (_setjmp(from->context) == 0)
        jump(from, to, &sanitizer_state);
    arrive(sanitizer_state);
}

void fiber_leave(struct fiber *to)
{
    jump(NULL, to, NULL);
}
