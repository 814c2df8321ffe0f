/* A file of the source tree as a string in the program. The Makefile must name it as a
 * prerequisite of the object, since the compiler does not. */
#pragma once

/* NOLINTBEGIN(bugprone-macro-parentheses) */
#define EMBED_TEXT(name, path)                                                                     \
    __asm__(".pushsection .rodata\n" #name ":\n"                                                   \
            ".incbin \"" path "\"\n"                                                               \
            ".byte 0\n"                                                                            \
            ".popsection\n");                                                                      \
    extern const char name[] __attribute__((visibility("hidden")))
/* NOLINTEND(bugprone-macro-parentheses) */
