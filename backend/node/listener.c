#include "backend/node/listener.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "backend/transport/protocol.h"

/* The kernel lowers it to net.core.somaxconn. */
#define BACKLOG 65535
#define LOOPBACK "127.0.0.1"

/* `port` points into the text. Without a `default_host` the text must have a host. */
static int split(const char *text, const char *default_host, char host[NI_MAXHOST],
                 const char **port, struct error *err)
{
    const char *colon = strrchr(text, ':'), *end = *port = colon ? colon + 1 : text;
    int length = colon ? (int)(colon - text) : 0;
    bool bracketed = length > 2 && text[0] == '[' && text[length - 1] == ']';
    uint64_t number;

    if ((length == 0 && !default_host) || strchr(text, '/') || !protocol_number(&end, &number) ||
        *end || number > UINT16_MAX)
        return error_set(err, -EINVAL,
                         "'%s' is not HOST:PORT; write it like 127.0.0.1:7402 or "
                         "[::1]:7402",
                         text);
    if (length == 0)
        snprintf(host, NI_MAXHOST, "%s", default_host);
    else
        snprintf(host, NI_MAXHOST, "%.*s", length - 2 * bracketed, text + bracketed);
    return 0;
}

static int resolve(const char *text, const char *default_host, struct listener *out,
                   struct error *err)
{
    const struct addrinfo hints = { .ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV };
    struct addrinfo *found;
    char host[NI_MAXHOST];
    const char *port;
    int code, rc = split(text, default_host, host, &port, err);

    if (rc < 0)
        return rc;
    code = getaddrinfo(host, port, &hints, &found);
    if (code != 0)
        return error_set(err, -EINVAL, "cannot find the address of %s: %s", host,
                         gai_strerror(code));
    *out = (struct listener){ .address_bytes = found->ai_addrlen, .fd = -1 };
    memcpy(&out->address, found->ai_addr, found->ai_addrlen);
    freeaddrinfo(found);
    return 0;
}

int listener_resolve(const char *text, struct listener *out, struct error *err)
{
    return resolve(text, NULL, out, err);
}

int listener_resolve_local(const char *text, struct listener *out, struct error *err)
{
    return resolve(text, LOOPBACK, out, err);
}

int listener_check_local(const char *text, struct error *err)
{
    char host[NI_MAXHOST];
    const char *port;

    return split(text, LOOPBACK, host, &port, err);
}

bool listener_is_loopback(const struct listener *listener)
{
    const struct sockaddr_in6 *six = (const struct sockaddr_in6 *)&listener->address;
    const struct sockaddr_in *four = (const struct sockaddr_in *)&listener->address;

    if (listener->address.ss_family == AF_INET6)
        return IN6_IS_ADDR_LOOPBACK(&six->sin6_addr);
    return ntohl(four->sin_addr.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
}

int listener_open(struct listener *listener, struct error *err)
{
    struct sockaddr *address = (struct sockaddr *)&listener->address;
    int fd = socket(address->sa_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    int rc;

    if (fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int)) == 0 &&
        bind(fd, address, listener->address_bytes) == 0 && listen(fd, BACKLOG) == 0 &&
        getsockname(fd, address, &listener->address_bytes) == 0) {
        listener->fd = fd;
        return 0;
    }
    if (errno == EADDRINUSE)
        rc = error_set(err, -EADDRINUSE,
                       "%s is in use; stop what listens there, or choose another port",
                       listener_name(listener).text);
    else
        rc = error_from_errno(err, errno, "cannot listen on %s", listener_name(listener).text);
    if (fd >= 0)
        close(fd);
    return rc;
}

struct listener_name listener_name(const struct listener *listener)
{
    bool six = listener->address.ss_family == AF_INET6;
    char host[80] = "", port[8] = "";
    struct listener_name name;

    getnameinfo((const struct sockaddr *)&listener->address, listener->address_bytes, host,
                sizeof(host), port, sizeof(port), NI_NUMERICHOST | NI_NUMERICSERV);
    snprintf(name.text, sizeof(name.text), "%s%s%s:%s", six ? "[" : "", host, six ? "]" : "", port);
    return name;
}
