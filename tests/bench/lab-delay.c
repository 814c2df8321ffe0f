/* A long wire: makes two tun devices, and passes each packet from one to the other after a delay.
 * Unlike netem, it needs no kernel module. Segmentation is left to the devices, so one packet here
 * is up to 64 KiB of a TCP stream, while TCP itself counts in ordinary segments.
 *
 * usage: lab-delay DEVICE DEVICE ONE-WAY-DELAY */
#include <err.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "util/cli.h"
#include "util/clock.h"
#include "util/mem.h"
#include "util/units.h"

#define PACKET_MAX_BYTES (65 * KIB)
#define RING_BYTES (32 * MIB) /* 10 Gbit/s for 25 ms; when it is full, the device's queue fills */
#define BATCH_PACKETS 16

struct packet {
    int64_t due_us;
    size_t bytes;
    uint8_t data[];
};

/* One direction. `head` and `tail` count the bytes that have ever left and entered the ring. */
struct lane {
    int from, to;
    uint8_t *ring; /* a packet that starts near its end runs on into spare room */
    uint64_t head, tail;
};

static int open_device(const char *name)
{
    struct ifreq request = { .ifr_flags = IFF_TUN | IFF_NO_PI | IFF_VNET_HDR };
    int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC);

    snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
    if (fd < 0 || ioctl(fd, TUNSETIFF, &request) < 0 ||
        ioctl(fd, TUNSETOFFLOAD, TUN_F_CSUM | TUN_F_TSO4) < 0)
        err(EXIT_FAILURE, "cannot make the tun device %s", name);
    return fd;
}

static struct lane lane_make(void)
{
    struct lane lane = { .ring = xmalloc(RING_BYTES + PACKET_MAX_BYTES) };

    /* A page fault on the way would add to the delay. */
    memset(lane.ring, 1, RING_BYTES + PACKET_MAX_BYTES);
    return lane;
}

static struct packet *packet_at(const struct lane *lane, uint64_t position)
{
    return (struct packet *)(lane->ring + position % RING_BYTES);
}

static uint64_t packet_span(const struct packet *packet)
{
    return round_up(sizeof(*packet) + packet->bytes, sizeof(*packet));
}

static bool has_room(const struct lane *lane)
{
    return lane->tail - lane->head + PACKET_MAX_BYTES <= RING_BYTES;
}

static void take_in(struct lane *lane, int64_t delay_us)
{
    for (int i = 0; i < BATCH_PACKETS && has_room(lane); i++) {
        struct packet *packet = packet_at(lane, lane->tail);
        ssize_t bytes = read(lane->from, packet->data, PACKET_MAX_BYTES - sizeof(*packet));

        if (bytes < 0 && errno != EAGAIN)
            err(EXIT_FAILURE, "cannot read a packet");
        if (bytes < 0)
            return;
        *packet = (struct packet){ clock_us() + delay_us, (size_t)bytes };
        lane->tail += packet_span(packet);
    }
}

/* Returns how long until the next packet is due, but less than a second. */
static int64_t pass_on(struct lane *lane)
{
    while (lane->head < lane->tail) {
        const struct packet *packet = packet_at(lane, lane->head);
        int64_t left_us = packet->due_us - clock_us();

        if (left_us > 0)
            return left_us;
        /* EIO is from a device that is down. */
        if (write(lane->to, packet->data, packet->bytes) < 0 && errno != EIO)
            err(EXIT_FAILURE, "cannot pass a packet on");
        lane->head += packet_span(packet);
    }
    return 999999;
}

static _Noreturn void forward(const char *one, const char *other, int64_t delay_us)
{
    struct lane lanes[] = { lane_make(), lane_make() };

    lanes[0].from = lanes[1].to = open_device(one);
    lanes[0].to = lanes[1].from = open_device(other);
    for (;;) {
        struct pollfd inputs[ARRAY_COUNT(lanes)];
        int64_t wait_us = INT64_MAX;

        for (size_t i = 0; i < ARRAY_COUNT(lanes); i++) {
            int64_t left_us;

            take_in(&lanes[i], delay_us);
            left_us = pass_on(&lanes[i]);
            wait_us = MIN(wait_us, left_us);
            inputs[i] = (struct pollfd){ has_room(&lanes[i]) ? lanes[i].from : -1, POLLIN, 0 };
        }
        ppoll(inputs, ARRAY_COUNT(inputs), &(struct timespec){ 0, wait_us * 1000 }, NULL);
    }
}

int main(int argc, char **argv)
{
    struct error error;
    int64_t delay_ms;

    if (argc != 4 || units_parse_duration(argv[3], &delay_ms, &error) < 0 || delay_ms >= SECOND_MS)
        errx(EXIT_USAGE, "usage: lab-delay DEVICE DEVICE ONE-WAY-DELAY, which is under 1s");
    forward(argv[1], argv[2], delay_ms * 1000);
}
