#include "backend/object/scatter.h"

#include "util/mem.h"
#include "util/os.h"

enum upload_state {
    UPLOAD_FAILED, /* or not wanted */
    UPLOAD_READY,
    UPLOAD_RUNNING,
    UPLOAD_PAUSED,
    UPLOAD_DONE,
    UPLOAD_AGAIN,
};

struct fragment_upload {
    enum upload_state state;
    uint32_t slot;
    uint64_t offset; /* of the next byte to send */
    bool rewound_too_far;
    int64_t last_sent_us;
    struct scatter *scatter;
    struct route route;
    char path[FRAGMENT_PATH_MAX];
    struct request request;
};

struct upload_counts {
    uint32_t running, idle;
    uint32_t possible;     /* fragments that there will be if nothing more fails */
    uint64_t oldest_block; /* that is still to be sent */
};

struct scatter {
    struct access *access;
    struct scatter_options options;
    uint32_t written_before;

    uint8_t *ring; /* in each row the symbols, then their tags */
    size_t row_bytes, rows;
    uint64_t reserved, committed; /* blocks */

    uint64_t stops;               /* how often an upload has paused or ended */
    struct straggler_timer timer; /* since one last did */
    int64_t stalled_us;           /* the same, or since any byte was sent */
    uint32_t columns;
    struct fragment_upload uploads[];
};

static size_t row_bytes_for(const struct object_shape *shape, uint32_t columns)
{
    return round_up(MAX(columns, 1) * (shape->symbol_bytes + TAG_BYTES), 64);
}

static uint8_t *symbol_at(const struct scatter *scatter, uint64_t block, size_t column)
{
    return scatter->ring + block % scatter->rows * scatter->row_bytes +
           column * scatter->access->shape.symbol_bytes;
}

static uint8_t *tag_at(const struct scatter *scatter, uint64_t block, size_t column)
{
    return symbol_at(scatter, block, scatter->columns) + column * TAG_BYTES;
}

/* Copies from the header, the symbol or the tag at the upload's offset; returns how much. */
static size_t copy_piece(const struct fragment_upload *upload, uint8_t *out, size_t capacity)
{
    const struct scatter *scatter = upload->scatter;
    const struct object_shape *shape = &scatter->access->shape;
    uint64_t block = shape_block_at(shape, upload->offset);
    size_t column = (size_t)(upload - scatter->uploads), bytes;
    size_t at = upload->offset - shape_offset(shape, block);
    uint8_t header[FRAGMENT_HEADER_BYTES];
    const uint8_t *piece;

    if (upload->offset < sizeof(header)) {
        sealer_header(&scatter->access->sealer, upload->slot, header);
        piece = header + upload->offset;
        bytes = sizeof(header) - upload->offset;
    } else if (at < shape->symbol_bytes) {
        piece = symbol_at(scatter, block, column) + at;
        bytes = shape->symbol_bytes - at;
    } else {
        piece = tag_at(scatter, block, column) + (at - shape->symbol_bytes);
        bytes = shape->symbol_bytes + TAG_BYTES - at;
    }
    bytes = MIN(bytes, capacity);
    memcpy(out, piece, bytes);
    return bytes;
}

static size_t fill(struct request *request, uint64_t offset, uint8_t *out, size_t capacity)
{
    struct fragment_upload *upload = CONTAINER_OF(request, struct fragment_upload, request);
    struct scatter *scatter = upload->scatter;
    const struct object_shape *shape = &scatter->access->shape;
    uint64_t ready = shape_offset(shape, scatter->committed);
    size_t done = 0;

    if (shape_block_at(shape, offset) + scatter->rows < scatter->reserved) {
        upload->rewound_too_far = true;
        return SIZE_MAX;
    }
    for (upload->offset = offset; done < capacity && upload->offset < ready;
         upload->offset = offset + done)
        done += copy_piece(upload, out + done, capacity - done);
    if (done > 0) {
        upload->state = UPLOAD_RUNNING; /* a paused request may have started over */
        scatter->access->io->written_bytes += done;
        scatter->stalled_us = 0;
        upload->last_sent_us = os_now_us(scatter->access->store->os);
    } else if (offset < request->length) {
        upload->state = UPLOAD_PAUSED;
        scatter->stops++;
    }
    return done;
}

static void conclude(struct fragment_upload *upload, enum fragment_event event, const char *reason)
{
    upload->state = event == FRAGMENT_OK ? UPLOAD_DONE : UPLOAD_FAILED;
    access_report(upload->scatter->access, upload->slot, &upload->route, event,
                  upload->request.refusal,
                  os_now_us(upload->scatter->access->store->os) - upload->last_sent_us, reason);
}

static void on_done(struct request *request, int rc)
{
    struct fragment_upload *upload = CONTAINER_OF(request, struct fragment_upload, request);
    const struct scatter_options *options = &upload->scatter->options;

    upload->scatter->stops++;
    if (upload->rewound_too_far && options->again) {
        upload->state = UPLOAD_AGAIN;
        slots_add(options->again, upload->slot);
    } else if (rc == 0 && upload->offset < request->length) {
        conclude(upload, FRAGMENT_REFUSED, "it claimed to have a fragment before it was sent");
    } else if (rc == 0) {
        slots_add(&options->result->written, upload->slot);
        if (!request->facts.durable)
            slots_add(&options->result->unsettled, upload->slot);
        conclude(upload, FRAGMENT_OK, "");
    } else {
        options->result->full_nodes += rc == -ENOSPC;
        conclude(upload, access_event(request, rc), request->reason);
    }
}

static void upload_init(struct fragment_upload *upload, struct scatter *scatter, uint32_t slot)
{
    struct access *access = scatter->access;

    upload->scatter = scatter;
    upload->slot = slot;
    if (slots_has(scatter->options.targets, slot))
        upload->route = access->placement->target(access->placement, slot);
    if (upload->route.quality != ROUTE_GOOD)
        return;
    upload->state = UPLOAD_READY;
    upload->last_sent_us = os_now_us(access->store->os);
    fragment_path(&upload->route.node, &access->name, slot, upload->path);
    upload->request =
        (struct request){ .method = METHOD_PUT,
                          .endpoint = upload->route.endpoint,
                          .path = upload->path,
                          .length = shape_offset(&access->shape, access->shape.blocks),
                          .fill = fill,
                          .on_done = on_done };
}

struct demand scatter_demand(const struct object_shape *shape, uint32_t columns)
{
    return ring_demand(shape, row_bytes_for(shape, columns), shape->blocks);
}

struct scatter *scatter_new(struct access *access, const struct scatter_options *options,
                            uint8_t *ring, size_t ring_bytes)
{
    uint32_t columns = slots_count(options->columns);
    struct scatter *scatter =
        xcalloc(1, sizeof(*scatter) + columns * sizeof(struct fragment_upload));

    scatter->access = access;
    scatter->options = *options;
    scatter->written_before = slots_count(&options->result->written);
    scatter->ring = ring;
    scatter->row_bytes = row_bytes_for(&access->shape, columns);
    scatter->rows = ring_bytes / scatter->row_bytes;
    for (uint32_t slot = 0; slot < access->shape.code.n; slot++)
        if (slots_has(options->columns, slot))
            upload_init(&scatter->uploads[scatter->columns++], scatter, slot);
    return scatter;
}

void scatter_free(struct scatter *scatter)
{
    for (uint32_t i = 0; i < scatter->columns; i++)
        if (scatter->uploads[i].state == UPLOAD_RUNNING ||
            scatter->uploads[i].state == UPLOAD_PAUSED)
            session_cancel(scatter->access->session, &scatter->uploads[i].request);
    free(scatter);
}

static bool is_unfinished(const struct fragment_upload *upload)
{
    return upload->state >= UPLOAD_READY && upload->state <= UPLOAD_PAUSED;
}

static struct upload_counts count_uploads(const struct scatter *scatter)
{
    struct upload_counts counts = { .possible = scatter->written_before,
                                    .oldest_block = UINT64_MAX };

    for (uint32_t i = 0; i < scatter->columns; i++) {
        const struct fragment_upload *upload = &scatter->uploads[i];

        counts.possible += upload->state != UPLOAD_FAILED;
        counts.running += upload->state == UPLOAD_RUNNING;
        counts.idle += upload->state == UPLOAD_PAUSED || upload->state == UPLOAD_DONE;
        if (is_unfinished(upload))
            counts.oldest_block =
                MIN(counts.oldest_block, shape_block_at(&scatter->access->shape, upload->offset));
    }
    return counts;
}

/* Lets the uploads send what has been committed. */
static void resume_uploads(struct scatter *scatter)
{
    struct session *session = scatter->access->session;
    uint64_t ready = shape_offset(&scatter->access->shape, scatter->committed);

    for (uint32_t i = 0; i < scatter->columns; i++) {
        struct fragment_upload *upload = &scatter->uploads[i];

        if (upload->state == UPLOAD_READY) {
            upload->state = UPLOAD_RUNNING;
            session_start(session, &upload->request);
        } else if (upload->state == UPLOAD_PAUSED && upload->offset < ready) {
            upload->state = UPLOAD_RUNNING;
            session_resume(session, &upload->request);
        }
    }
}

static int check(const struct scatter *scatter, const struct upload_counts *counts,
                 struct error *err)
{
    const struct access *access = scatter->access;

    if (counts->possible >= scatter->options.min_fragments)
        return access_check(access, err);
    return error_set(err, -EHOSTUNREACH,
                     "cannot store an object: only %u of the %u nodes take it, which is too few%s; "
                     "see 'liquidctl node list TARGET'",
                     counts->possible, access->shape.code.n, access->first_failure);
}

static void drop_running(struct scatter *scatter, enum fragment_event event, const char *reason)
{
    for (uint32_t i = 0; i < scatter->columns; i++) {
        struct fragment_upload *upload = &scatter->uploads[i];

        if (upload->state == UPLOAD_RUNNING) {
            session_cancel(scatter->access->session, &upload->request);
            conclude(upload, event, reason);
        }
    }
    scatter->timer.quiet_us = scatter->stalled_us = 0;
}

/* Stragglers are dropped early only if the others are the majority, and enough. */
static void wait_for_uploads(struct scatter *scatter, struct upload_counts *counts)
{
    uint64_t stops = scatter->stops;
    int64_t waited_us = access_wait(scatter->access);
    bool can_spare;

    *counts = count_uploads(scatter);
    straggler_timer_advance(&scatter->timer, waited_us, scatter->stops != stops);
    scatter->stalled_us = scatter->stops != stops ? 0 : scatter->stalled_us + waited_us;
    can_spare = counts->idle >= counts->running &&
                counts->possible - counts->running >= scatter->options.min_fragments;
    if (can_spare && straggler_timer_expired(&scatter->timer))
        drop_running(scatter, FRAGMENT_SLOW, "it fell behind the other nodes");
    else if (scatter->stalled_us >= scatter->access->timeout_us)
        drop_running(scatter, FRAGMENT_SILENT, "no answer in time");
    else
        return;
    *counts = count_uploads(scatter);
}

/* Until no upload needs a block before `block`. */
static int drain(struct scatter *scatter, uint64_t block, struct error *err)
{
    struct upload_counts counts = count_uploads(scatter);
    int rc = check(scatter, &counts, err);

    if (rc == 0 && counts.oldest_block < block)
        resume_uploads(scatter);
    while (rc == 0 && counts.oldest_block < block) {
        wait_for_uploads(scatter, &counts);
        rc = check(scatter, &counts, err);
    }
    return rc;
}

/* A full ring is drained by half, so that rows are made and sent in runs. */
int scatter_reserve(struct scatter *scatter, uint8_t **row, struct error *err)
{
    uint64_t block = scatter->committed, keep_from = 0;
    int rc;

    if (block >= scatter->rows && count_uploads(scatter).oldest_block <= block - scatter->rows)
        keep_from = block - scatter->rows / 2;
    rc = drain(scatter, keep_from, err);
    scatter->reserved = block + 1;
    *row = symbol_at(scatter, block, 0);
    return rc;
}

void scatter_commit(struct scatter *scatter)
{
    uint64_t block = scatter->committed++;

    for (uint32_t i = 0; i < scatter->columns; i++)
        if (is_unfinished(&scatter->uploads[i]))
            sealer_seal(&scatter->access->sealer, scatter->uploads[i].slot, block,
                        symbol_at(scatter, block, i), tag_at(scatter, block, i));
}

int scatter_flush(struct scatter *scatter, struct error *err)
{
    return drain(scatter, scatter->committed, err);
}

int scatter_finish(struct scatter *scatter, struct error *err)
{
    return drain(scatter, UINT64_MAX, err);
}
