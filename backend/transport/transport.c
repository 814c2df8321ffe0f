/* The transport itself: its endpoints and its budget of descriptors. */
#include <curl/curl.h>
#include <sys/resource.h>
#include <unistd.h>

#include "backend/transport/connection_pool.h"
#include "backend/transport/internal.h"
#include "backend/transport/resolver.h"
#include "backend/transport/thread_pool.h"
#include "util/hash.h"
#include "util/mem.h"
#include "util/os.h"

#define THREADS_PER_DIRECTORY 4
#define DISK_SHUTDOWN_MS (2 * SECOND_MS)
#define DESCRIPTOR_BUDGET_MIN 8
#define DESCRIPTORS_FOR_OTHERS 64

static char *copy_or_null(const char *text)
{
    return text && text[0] ? xstrdup(text) : NULL;
}

/* The rest is for the database, the staging area, name lookups and the sessions themselves. */
static size_t descriptor_budget(void)
{
    struct rlimit limit = { 0 };
    size_t share;

    getrlimit(RLIMIT_NOFILE, &limit);
    share = (size_t)MIN(limit.rlim_cur, INT32_MAX) / 8 * 7;
    return MAX(share, DESCRIPTORS_FOR_OTHERS + DESCRIPTOR_BUDGET_MIN) - DESCRIPTORS_FOR_OTHERS;
}

size_t transport_descriptor_budget(const struct transport *transport)
{
    return transport->descriptor_budget;
}

void transport_note_error(struct transport *transport, int number)
{
    if (number == EMFILE || number == ENFILE || number == ENOMEM || number == ENOBUFS) {
        transport->shortage = number;
        transport->shortages++;
    }
}

uint64_t transport_shortages(const struct transport *transport)
{
    return transport->shortages;
}

int transport_check_shortages(const struct transport *transport, uint64_t since, int rc,
                              struct error *err)
{
    int number = transport->shortage;

    if (transport->shortages == since || rc == -EINTR)
        return rc;
    return error_set(err, -number, "this machine could not ask every node: %s; %s and try again",
                     strerror(number),
                     number == EMFILE || number == ENFILE ? "raise 'ulimit -n'"
                                                          : "free some memory");
}

int transport_new(struct os *os, const struct transport_options *options, struct transport **out,
                  struct error *err)
{
    CURLcode code = curl_global_init(CURL_GLOBAL_DEFAULT);
    struct transport *transport;

    if (code != CURLE_OK)
        return error_set(err, -EIO, "cannot start libcurl: %s", curl_easy_strerror(code));
    transport = xcalloc(1, sizeof(*transport));
    transport->os = os;
    transport->token_file = copy_or_null(options ? options->token_file : NULL);
    transport->ca_file = copy_or_null(options ? options->ca_file : NULL);
    transport->disk_threads = thread_pool_new(THREADS_PER_DIRECTORY);
    transport->resolver = resolver_new();
    transport->descriptor_budget = descriptor_budget();
    mutex_init(&transport->mutex, os, RANK_LEAF);
    cond_init(&transport->width_returned, os);
    list_init(&transport->idle_sessions);
    list_init(&transport->idle_pools);
    *out = transport;
    return 0;
}

static void endpoints_free(struct endpoint *endpoint)
{
    for (struct endpoint *next; endpoint; endpoint = next) {
        next = endpoint->next;
        s3_bucket_free(endpoint->bucket);
        free(endpoint->authorization);
        free(endpoint->identity);
        free(endpoint->location);
        free(endpoint->origin);
        free(endpoint->ca_file);
        free(endpoint);
    }
}

void transport_free(struct transport *transport)
{
    struct endpoint *endpoint;
    size_t position = 0;

    if (!transport)
        return;
    thread_pool_free(transport->disk_threads, os_now_ms(&system_os) + DISK_SHUTDOWN_MS);
    LIST_FOR_EACH (link, &transport->idle_sessions)
        session_destroy(CONTAINER_OF(link, struct session, link));
    while (connection_pool_close_idle(transport))
        continue;
    while ((endpoint = table_next(&transport->endpoints, &position)))
        endpoints_free(endpoint);
    table_free(&transport->endpoints);
    resolver_free(transport->resolver);
    for (size_t i = 0; i < transport->shard_count; i++)
        free(transport->shards[i]);
    free(transport->shards);
    cond_destroy(&transport->width_returned);
    mutex_destroy(&transport->mutex);
    free(transport->token_file);
    free(transport->ca_file);
    free(transport);
    curl_global_cleanup();
}

static struct shard *shard_with_room(struct transport *transport)
{
    size_t count = transport->shard_count;
    struct shard *shard;

    if (count > 0 && transport->shards[count - 1]->endpoint_count < SHARD_ENDPOINTS)
        return transport->shards[count - 1];
    shard = xcalloc(1, sizeof(*shard));
    shard->number = count;
    list_init(&shard->idle_pools);
    transport->shards =
        xgrow(transport->shards, &transport->shard_capacity, count + 1, sizeof(shard));
    transport->shards[transport->shard_count++] = shard;
    return shard;
}

static void join_shard(struct transport *transport, struct endpoint *endpoint)
{
    struct shard *shard = shard_with_room(transport);
    size_t rank = 0;

    while (rank < shard->origin_count && strcmp(shard->origins[rank], endpoint->origin) != 0)
        rank++;
    if (rank == shard->origin_count)
        shard->origins[shard->origin_count++] = endpoint->origin;
    shard->endpoint_count++;
    endpoint->shard = shard;
    endpoint->origin_rank = rank;
    endpoint->origin_key = hash64(endpoint->origin, strlen(endpoint->origin), 0);
}

static int prepare(const struct transport *transport, const struct address *address,
                   struct endpoint *endpoint, struct error *err)
{
    const char *token_file = address->token_file ? address->token_file : transport->token_file;
    int rc;

    endpoint->location = xstrdup(address->location);
    endpoint->syncs = address->syncs;
    endpoint->driver = transport->os->node_driver;
    if (!endpoint->driver && address->kind == ADDRESS_DIRECTORY)
        endpoint->driver = &directory_driver;
    if (endpoint->driver)
        return 0;
    endpoint->ca_file = copy_or_null(address->ca_file ? address->ca_file : transport->ca_file);
    if (address->kind == ADDRESS_S3)
        rc = s3_prepare(endpoint, address, err);
    else
        rc = webdav_prepare(endpoint, token_file, err);
    if (rc == 0)
        endpoint->host = resolver_host(transport->resolver, endpoint->origin);
    if (rc == 0 && endpoint->ca_file && access(endpoint->ca_file, R_OK) < 0)
        rc = error_from_errno(err, errno, "cannot read the certificates in %s", endpoint->ca_file);
    return rc;
}

/* Returns the endpoint that is known by the candidate's identity. With `add`, that is the
 * candidate if there was none. */
static struct endpoint *intern(struct transport *transport, struct endpoint *candidate, bool add)
{
    struct endpoint *first, *found;

    mutex_lock(&transport->mutex);
    first = found = table_get(&transport->endpoints, candidate->key);
    while (found && strcmp(found->identity, candidate->identity) != 0)
        found = found->next;
    if (!found && add) {
        found = candidate;
        found->next = first;
        table_put(&transport->endpoints, found->key, found);
        if (found->origin)
            join_shard(transport, found);
    }
    mutex_unlock(&transport->mutex);
    return found;
}

int transport_endpoint(struct transport *transport, const struct address *address,
                       struct endpoint **out, struct error *err)
{
    struct endpoint *candidate = xcalloc(1, sizeof(*candidate)), *found;
    struct address reached = *address;
    int rc = 0;

    reached.domain = NULL;
    reached.size_bytes = 0;
    candidate->identity = address_format(&reached, true);
    candidate->key = hash64(candidate->identity, strlen(candidate->identity), 0);
    found = intern(transport, candidate, false);
    if (!found && (rc = prepare(transport, address, candidate, err)) == 0)
        found = intern(transport, candidate, true);
    if (found != candidate)
        endpoints_free(candidate);
    if (found)
        *out = found;
    return rc;
}

const char *endpoint_location(const struct endpoint *endpoint)
{
    return endpoint->location;
}

bool descriptors_take(struct session *session, size_t count)
{
    struct transport *transport = session->transport;
    bool taken;

    do {
        mutex_lock(&transport->mutex);
        taken = transport->descriptors + count <= transport->descriptor_budget;
        if (taken)
            transport->descriptors += count;
        mutex_unlock(&transport->mutex);
    } while (!taken &&
             (connection_pool_close_idle(transport) || connection_pools_return_unused(session)));
    return taken;
}

void descriptors_give(struct transport *transport, size_t count)
{
    mutex_lock(&transport->mutex);
    transport->descriptors -= count;
    mutex_unlock(&transport->mutex);
}
