/* Commands that a message suggests. A part that does not know the volume's path writes them in
 * single quotes with the word TARGET, as in 'liquidctl repair TARGET'. Errors and the log put the
 * path there; other text goes through suggest_complete(). */
#pragma once

#include "util/base.h"

/* The volume that this program works on. Call it while no other thread runs. */
void suggest_set_target(const char *path);

/* The text with that path in its commands, to be freed. Without a path, TARGET stays. */
char *suggest_complete(const char *text);

/* Copies the text, with its commands completed if that fits. */
void suggest_copy(char *out, size_t capacity, const char *text);

/* Like printf(), with the commands completed. */
void suggest_printf(const char *format, ...) PRINTF_LIKE(1, 2);
