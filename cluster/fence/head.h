/* Heads, claims and the names of the commit files on a node, as liquidfs-commits(5) describes them.
 * No I/O; what is decoded is untrusted. */
#pragma once

#include "backend/object.h"
#include "util/features.h"

#define HEAD_ENTRIES_MAX 65536
#define STAMP_NUMBER_MAX (UINT64_C(1) << 62)

/* Orders all claims and heads of a volume. A claim's sequence is 0; all zeros is the lowest. */
struct stamp {
    uint64_t generation;
    struct id writer;
    uint64_t sequence;
};

int stamp_compare(const struct stamp *a, const struct stamp *b);
struct stamp stamp_of_claim(const struct stamp *stamp);
void stamp_encode(const struct stamp *stamp, struct buffer *out);
struct stamp stamp_decode(struct cursor *cursor);

enum commit_file_kind {
    FILE_ROSTER,
    FILE_CLAIM,
    FILE_HEAD,
    FILE_KINDS,
};

/* The name of a head, a claim or a roster. A roster has the stamp of the first head that named it.
 */
struct commit_file {
    enum commit_file_kind kind;
    struct stamp stamp;
};

/* Above every real file, to begin a walk with quorum_next(). */
#define COMMIT_FILE_TOP ((struct commit_file){ .stamp.generation = UINT64_MAX })

struct commit_file_name {
    char text[80];
};

struct commit_file_name commit_file_name(const struct commit_file *file);
bool commit_file_parse(const char *name, struct commit_file *out);

struct log_entry {
    uint32_t group;
    struct object object;
};

/* A commit that counts, without its log. All zeros is none. */
struct commit_info {
    struct stamp head, roster;
    uint8_t roster_hash[HASH128_BYTES];
    bool inherited; /* another writer published it, so the rest says nothing */

    uint64_t era;         /* of its dump: see meta/log.h */
    int64_t published_ms; /* in volume time */
    bool durable;         /* a majority is known to have synced its head */
};

/* All zeros is no head. */
struct head {
    struct features features; /* that the volume has ever used */
    struct stamp stamp, parent, roster;
    int64_t wall_ms;
    uint64_t kept_generation; /* a rollback keeps what generations up to this one wrote */
    size_t checkpoint_count;  /* the first entries; the rest are changes since */
    struct log_entry *entries;
    size_t count;
};

void head_encode(const struct head *head, struct buffer *out);

/* Returns false, leaving nothing to free, if the bytes are not a head that this program knows. */
bool head_decode(const uint8_t *body, size_t bytes, struct head *out);
struct head head_copy(const struct head *head);
void head_append(struct head *head, const struct log_entry *entry);

/* The index of the entry with that name, or head->count. */
size_t head_find(const struct head *head, const struct id *name);
void head_free(struct head *head);

void claim_encode(const struct stamp *stamp, struct buffer *out);

/* Whether the file is a head that names features. It needs ENVELOPE_VERSION_FEATURES. */
bool commit_file_has_features(const struct commit_file *file, const uint8_t *body, size_t bytes);

/* -EPROTONOSUPPORT, with the name, if it is a head that names an unknown feature. */
int commit_file_check_features(const struct commit_file *file, const uint8_t *body, size_t bytes,
                               struct error *err);

/* Whether `body` is what a file of that name must hold. Rosters are the cluster's to judge. */
bool commit_file_is_valid(const struct commit_file *file, const uint8_t *body, size_t bytes);
