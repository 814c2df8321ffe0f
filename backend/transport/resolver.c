#include "backend/transport/resolver.h"

#include <arpa/inet.h>
#include <curl/curl.h>
#include <netdb.h>

#include "backend/transport/thread_pool.h"
#include "util/hash.h"
#include "util/lock.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/table.h"
#include "util/wire.h"

#define FOUND_LIFE_MS MINUTE_MS
#define FAILED_LIFE_MS SECOND_MS

struct resolver {
    struct mutex mutex; /* guards `hosts` */
    struct table hosts; /* by the hash of the origin, or by the next key that was free */
    struct thread_pool *threads;
};

struct host {
    struct task task;
    struct thread_pool *threads;
    char *origin, *name, *port;
    atomic_uint references; /* the resolver's, and that of a lookup */

    struct mutex mutex; /* guards the rest */
    enum lookup state;
    char *text;     /* as host_look_up() gives it */
    int64_t due_ms; /* NO_DEADLINE during a lookup */
};

static void host_unref(struct host *host)
{
    if (--host->references > 0)
        return;
    mutex_destroy(&host->mutex);
    curl_free(host->name);
    curl_free(host->port);
    free(host->origin);
    free(host->text);
    free(host);
}

/* An entry cannot name the interface of a link-local address. */
static char *format_entry(const struct host *host, const struct addrinfo *found)
{
    struct buffer entry = { 0 };

    for (; found; found = found->ai_next) {
        char address[NI_MAXHOST];

        if (getnameinfo(found->ai_addr, found->ai_addrlen, address, sizeof(address), NULL, 0,
                        NI_NUMERICHOST) != 0 ||
            strchr(address, '%'))
            continue;
        if (entry.size == 0)
            buffer_printf(&entry, "%s:%s:", host->name, host->port);
        else
            buffer_printf(&entry, ",");
        buffer_printf(&entry, found->ai_family == AF_INET6 ? "[%s]" : "%s", address);
    }
    return (char *)entry.data;
}

static void run_lookup(struct task *task)
{
    struct host *host = CONTAINER_OF(task, struct host, task);
    struct addrinfo *found = NULL;
    int code;

    pthread_setname_np(pthread_self(), "resolver");
    code = getaddrinfo(host->name, NULL, &(struct addrinfo){ .ai_socktype = SOCK_STREAM }, &found);
    mutex_lock(&host->mutex);
    if (code == 0 || code == EAI_NONAME || host->state != LOOKUP_FOUND) {
        free(host->text);
        host->state = code == 0 ? LOOKUP_FOUND : LOOKUP_FAILED;
        host->text = code == 0 ? format_entry(host, found) : xstrdup(gai_strerror(code));
    }
    host->due_ms = os_now_ms(&system_os) + (code == 0 ? FOUND_LIFE_MS : FAILED_LIFE_MS);
    mutex_unlock(&host->mutex);
    if (found)
        freeaddrinfo(found);
    host_unref(host);
}

enum lookup host_look_up(struct host *host, char **text)
{
    enum lookup state;
    bool due;

    mutex_lock(&host->mutex);
    state = host->state;
    *text = host->text ? xstrdup(host->text) : NULL;
    due = os_now_ms(&system_os) >= host->due_ms;
    if (due)
        host->due_ms = NO_DEADLINE;
    mutex_unlock(&host->mutex);
    if (due) {
        host->references++;
        thread_pool_submit(host->threads, &host->task);
    }
    return state;
}

/* libcurl itself answers for localhost and the names below it. */
static bool needs_lookup(const char *name)
{
    const char *dot = strrchr(name, '.');
    struct in_addr address;

    return name[0] != '[' && inet_pton(AF_INET, name, &address) != 1 &&
           strcmp(dot ? dot + 1 : name, "localhost") != 0;
}

static struct host *host_new(struct resolver *resolver, const char *origin, uint64_t key)
{
    struct host *host = xcalloc(1, sizeof(*host));
    CURLU *url = curl_url();

    host->task = (struct task){ .run = run_lookup, .key = key };
    host->threads = resolver->threads;
    host->origin = xstrdup(origin);
    host->references = 1;
    mutex_init(&host->mutex, &system_os, RANK_LEAF);
    if (curl_url_set(url, CURLUPART_URL, origin, 0) == CURLUE_OK &&
        curl_url_get(url, CURLUPART_PORT, &host->port, CURLU_DEFAULT_PORT) == CURLUE_OK)
        curl_url_get(url, CURLUPART_HOST, &host->name, CURLU_PUNYCODE);
    curl_url_cleanup(url);
    return host;
}

struct host *resolver_host(struct resolver *resolver, const char *origin)
{
    uint64_t key = hash64(origin, strlen(origin), 0);
    struct host *host;

    mutex_lock(&resolver->mutex);
    while ((host = table_get(&resolver->hosts, key)) && strcmp(host->origin, origin) != 0)
        key++;
    if (!host)
        table_put(&resolver->hosts, key, host = host_new(resolver, origin, key));
    mutex_unlock(&resolver->mutex);
    return host->name && needs_lookup(host->name) ? host : NULL;
}

struct resolver *resolver_new(void)
{
    struct resolver *resolver = xcalloc(1, sizeof(*resolver));

    mutex_init(&resolver->mutex, &system_os, RANK_LEAF);
    resolver->threads = thread_pool_new(1);
    return resolver;
}

void resolver_free(struct resolver *resolver)
{
    size_t position = 0;

    thread_pool_free(resolver->threads, 0);
    for (struct host *host; (host = table_next(&resolver->hosts, &position));)
        host_unref(host);
    table_free(&resolver->hosts);
    mutex_destroy(&resolver->mutex);
    free(resolver);
}
