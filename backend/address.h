/* Nodes as people name them: a URL, s3://bucket/prefix or a directory, then NAME=VALUE tags. */
#pragma once

#include "util/error.h"
#include "util/slots.h"

#define ADDRESSES_MAX (2 * SLOTS_MAX)

enum address_kind {
    ADDRESS_HTTP, /* https too */
    ADDRESS_S3,
    ADDRESS_DIRECTORY,
};

/* Whether a node syncs an upload before it answers. */
enum address_syncs {
    SYNCS_AS_SHOWN, /* by its answers */
    SYNCS_YES,
    SYNCS_NO,
};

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
