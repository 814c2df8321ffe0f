#include "cluster/erase.h"

#include <stdio.h>

#include "cluster/internal.h"
#include "util/mem.h"

#define ERASE_TIMEOUT_MS (30 * SECOND_MS)
#define DIRECTORIES_AT_ONCE 32
#define DELETIONS_AT_ONCE 2048
#define LISTING_MAX_BYTES (256 * MIB)

struct eraser {
    struct transport *transport;
    struct call_limits limits;
    struct call deletions[DELETIONS_AT_ONCE];
    size_t count;
    struct error *err;
    int rc;
};

static void note_failure(struct eraser *eraser, const struct call *call)
{
    if (eraser->rc == 0 && call->rc < 0 && call->rc != -ENOENT && call->rc != -ENOTEMPTY)
        eraser->rc = error_set(eraser->err, call->rc, "cannot erase node %s: %s",
                               endpoint_location(call->endpoint), call->reason);
}

static void flush_deletions(struct eraser *eraser)
{
    transport_call(eraser->transport, eraser->deletions, eraser->count, &eraser->limits);
    for (size_t i = 0; i < eraser->count; i++) {
        note_failure(eraser, &eraser->deletions[i]);
        buffer_free(&eraser->deletions[i].reply);
    }
    eraser->count = 0;
}

static void queue_deletion(struct eraser *eraser, const struct call *listing, const char *name)
{
    struct call *call = &eraser->deletions[eraser->count];

    *call = (struct call){ .method = METHOD_DELETE, .endpoint = listing->endpoint };
    if (snprintf(call->path, sizeof(call->path), "%s%s", listing->path, name) >=
        (int)sizeof(call->path))
        return;
    if (++eraser->count == DELETIONS_AT_ONCE)
        flush_deletions(eraser);
}

static bool is_fragment(const char *entry)
{
    struct id name;
    uint32_t slot;

    return fragment_name_parse(entry, &name, &slot) || strcmp(entry, IO_TEST_NAME) == 0;
}

/* A word of ours, and then only numbers and ids. */
static bool is_small_file(const char *entry)
{
    static const char *const words[] = { "head", "claim", "roster", IO_TEST_NAME };

    for (size_t i = 0; i < ARRAY_COUNT(words); i++) {
        size_t length = strlen(words[i]);

        if (strncmp(entry, words[i], length) == 0)
            return entry[length + strspn(entry + length, "0123456789abcdef-.")] == '\0';
    }
    return false;
}

/* Empties and removes the directory `below` each of those given. */
static void erase_level(struct eraser *eraser, const struct node_directory *directories,
                        size_t count, const char *below, bool (*is_ours)(const char *entry))
{
    struct call *listings = xcalloc(count, sizeof(*listings));

    for (size_t i = 0; i < count; i++) {
        listings[i].method = METHOD_LIST;
        listings[i].endpoint = directories[i].endpoint;
        listings[i].max_reply_bytes = LISTING_MAX_BYTES;
        snprintf(listings[i].path, sizeof(listings[i].path), "%s/%s",
                 id_hex(&directories[i].id).text, below);
    }
    transport_call(eraser->transport, listings, count, &eraser->limits);
    for (size_t i = 0; i < count; i++) {
        note_failure(eraser, &listings[i]);
        for (const char *name = NULL; (name = listing_next(&listings[i], name));)
            if (is_ours(name))
                queue_deletion(eraser, &listings[i], name);
    }
    flush_deletions(eraser);
    for (size_t i = 0; i < count; i++)
        if (listings[i].rc == 0)
            queue_deletion(eraser, &listings[i], "");
    flush_deletions(eraser);
    calls_free(listings, count);
}

int erase_directories(struct transport *transport, const struct node_directory *directories,
                      size_t count, struct job *job, struct error *err)
{
    struct eraser *eraser = xcalloc(1, sizeof(*eraser));
    int rc;

    eraser->transport = transport;
    eraser->limits.timeout_ms = ERASE_TIMEOUT_MS;
    eraser->limits.cancel = job_cancel(job);
    eraser->err = err;
    for (size_t done = 0; done < count && eraser->rc != -EINTR && eraser->rc != -ETIMEDOUT;) {
        size_t batch = MIN(count - done, DIRECTORIES_AT_ONCE);

        erase_level(eraser, directories + done, batch, FRAGMENT_DIRECTORY "/", is_fragment);
        erase_level(eraser, directories + done, batch, "", is_small_file);
        done += batch;
        job_progress(job, "erasing", done, count);
    }
    rc = eraser->rc;
    free(eraser);
    return rc;
}
