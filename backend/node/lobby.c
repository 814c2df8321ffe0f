#include "backend/node/lobby.h"

#include <poll.h>
#include <sys/socket.h>

#include "util/mem.h"

struct guest {
    struct lobby *lobby; /* NULL once it has been shown out */
    struct list link;
    int fd;
};

void lobby_init(struct lobby *lobby, unsigned limit)
{
    *lobby = (struct lobby){ .comfortable_guests = limit - limit / 5 };
    list_init(&lobby->idle);
}

void lobby_enter(struct lobby *lobby, struct MHD_Connection *connection, void **guest)
{
    struct guest *new = *guest = xmalloc(sizeof(*new));

    new->lobby = lobby;
    new->fd = MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
    list_init(&new->link);
    lobby->guests++;
}

static void strike_off(struct guest *guest)
{
    list_remove(&guest->link);
    if (guest->lobby)
        guest->lobby->guests--;
    guest->lobby = NULL;
}

void lobby_leave(void *guest)
{
    strike_off(guest);
    free(guest);
}

static struct guest *guest_of(struct MHD_Connection *connection)
{
    return MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
}

void lobby_note_busy(struct MHD_Connection *connection)
{
    list_remove(&guest_of(connection)->link);
}

void lobby_note_idle(struct MHD_Connection *connection)
{
    struct guest *guest = guest_of(connection);

    list_remove(&guest->link);
    if (guest->lobby)
        list_append(&guest->lobby->idle, &guest->link);
}

/* libmicrohttpd closes the socket when it finds it shut down. */
void lobby_make_room(struct lobby *lobby)
{
    LIST_FOR_EACH (link, &lobby->idle) {
        struct guest *guest = CONTAINER_OF(link, struct guest, link);

        if (lobby->guests <= lobby->comfortable_guests)
            break;
        if (poll(&(struct pollfd){ guest->fd, POLLIN, 0 }, 1, 0) == 0) {
            shutdown(guest->fd, SHUT_RDWR);
            strike_off(guest);
        }
    }
}
