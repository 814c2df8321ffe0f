/* What single addresses and lists of them share. */
#pragma once

#include "backend/address.h"

/* A line has room for a location and every tag at their longest, all of them quoted. */
#define ADDRESS_VALUE_MAX 1024
#define ADDRESS_LINE_MAX 16384
#define ADDRESS_WORDS_MAX 16

/* A line's words, without their quotes and without the comment. */
struct words {
    const char *items[ADDRESS_WORDS_MAX];
    size_t count;
    char text[ADDRESS_LINE_MAX + 1];
};

int address_split(const char *line, size_t length, struct words *out, struct error *err);
bool address_is_tag(const char *word);

/* Passes on a failure. Otherwise frees and refuses a value that is too long. */
int address_check_length(int rc, char **value, struct error *err);

/* Fills in a zeroed address. With `bare_names`, "disk1" is a directory like "./disk1". */
int address_locate(const char *word, bool bare_names, struct address *out, struct error *err);
int address_tag(struct address *address, const char *word, struct error *err);

/* These return canonical forms, which the caller frees. */
int address_canonical_url(const char *text, char **out, struct error *err);
int address_canonical_path(const char *text, char **out, struct error *err);

/* Appends the nodes in the contents of a list file. After a failure some may have been added. */
int address_list_parse(struct address_list *list, const void *data, size_t bytes,
                       struct error *err);
