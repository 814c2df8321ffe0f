/* Shorthand over jansson. Getters give 0, false or "" for what is absent or of another type. */
#pragma once

#include <jansson.h>

#include "util/base.h"

/* A string from any bytes, as text_printable() shows them. */
json_t *json_text(const char *text);

/* The same, but newlines stay: for our own prose, around names that are already escaped. */
json_t *json_lines(const char *text);

void json_put_text(json_t *object, const char *key, const char *text);
void json_put_count(json_t *object, const char *key, uint64_t count);

/* Null unless it is finite. */
void json_put_real(json_t *object, const char *key, double value);

/* Adds an empty object or array, and returns it without a reference of its own. */
json_t *json_put_object(json_t *object, const char *key);
json_t *json_put_array(json_t *object, const char *key);

/* `path` is keys joined by dots. */
json_t *json_at(const json_t *object, const char *path);
const char *json_text_at(const json_t *object, const char *path);
uint64_t json_count_at(const json_t *object, const char *path);
double json_real_at(const json_t *object, const char *path);
bool json_flag_at(const json_t *object, const char *path);

/* To standard output, indented and with a final newline. */
void json_print(const json_t *value);
