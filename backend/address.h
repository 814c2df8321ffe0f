/* Nodes as people name them: a URL, s3://bucket/prefix or a directory, then NAME=VALUE tags. */
#pragma once

#include "backend/location.h"
#include "util/slots.h"

#define ADDRESSES_MAX (2 * SLOTS_MAX)

/* A tag that was not given is NULL or 0. No field ever holds a secret. */
struct address {
    enum address_kind kind;
    char *location; /* canonical: lower-case scheme and host, absolute path, no final slash */
    char *domain;
    uint64_t size_bytes;
    enum address_syncs syncs;
    char *token_file, *ca_file;
    char *endpoint, *region, *profile; /* S3 */
};

struct address_list {
    struct address *items;
    size_t count, capacity;
};

/* One node with its tags, as address_format() writes it. Ranges are not expanded. */
int address_parse(const char *line, struct address *out, struct error *err);

/* The caller frees the line. `with_files` keeps the tags that name this machine's files. */
char *address_format(const struct address *address, bool with_files);

/* The domain= tag, or else the host or the device. The caller frees it. */
char *address_domain(const struct address *address);
void address_free(struct address *address);

/* One bucket's name may stand for different buckets at other endpoints or under other profiles. */
bool address_same_place(const struct address *a, const struct address *b);

/* Whether a person could mean `address` by `name`, which may leave out those tags. */
bool address_answers_to(const struct address *address, const struct address *name);

/* Appends the nodes of a list file, which may be NULL, and then those of a command line, where a
 * tag belongs to the nodes before it. Expands ranges, and refuses a node that is listed twice. */
int address_list_load(struct address_list *list, const char *file, const char *const *words,
                      size_t word_count, struct error *err);
void address_list_free(struct address_list *list);

/* Appends the nodes in the contents of a list file. After a failure some may have been added. */
int address_list_parse(struct address_list *list, const void *data, size_t bytes,
                       struct error *err);

/* A line has room for a location and every tag at their longest, all of them quoted. */
#define ADDRESS_LINE_MAX 16384
#define ADDRESS_WORDS_MAX 16

/* A line's words, without their quotes and without the comment. */
struct address_words {
    const char *items[ADDRESS_WORDS_MAX];
    size_t count;
    char text[ADDRESS_LINE_MAX + 1];
};

int address_split(const char *line, size_t length, struct address_words *out, struct error *err);
bool address_is_tag(const char *word);
int address_tag(struct address *address, const char *word, struct error *err);
