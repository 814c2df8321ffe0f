#include "tests/simulation/fragments.h"

#include "backend/object/fragment.h"
#include "tests/simulation/promises.h"
#include "tests/simulation/world.h"
#include "util/mem.h"

#define RAPTORQ_EXTRA 2

/* In a fragment's header; see liquidfs-objects(5). */
#define CODEC_AT 5
#define N_AT 48
#define K_AT 52

struct stored_object {
    struct id name;
    uint32_t n, needed;
    unsigned author, deleter; /* numbers of VOLUMEs */
    struct {
        enum fate fate; /* of the copy that was touched last */
        const struct blob *contents;
    } slots[];
};

static struct table objects;

static bool parse_path(const char *path, struct id *name, uint32_t *slot)
{
    const char *entry = strrchr(path, '/');

    return entry && fragment_name_parse(entry + 1, name, slot);
}

static struct stored_object *find(const struct id *name)
{
    return table_get(&objects, load_le64(name->bytes));
}

static struct stored_object *find_by_path(const char *path, uint32_t *slot)
{
    struct id name;

    return parse_path(path, &name, slot) ? find(&name) : NULL;
}

bool file_is_fragment(const struct node_file *file)
{
    uint32_t slot;

    return find_by_path(file->path, &slot) != NULL;
}

static struct stored_object *add(const struct id *name, const uint8_t *header, unsigned author)
{
    uint32_t n = load_le32(header + N_AT);
    struct stored_object *object = xcalloc(1, sizeof(*object) + n * sizeof(object->slots[0]));

    object->name = *name;
    object->n = n;
    object->needed =
        load_le32(header + K_AT) + (header[CODEC_AT] == CODEC_RAPTORQ ? RAPTORQ_EXTRA : 0);
    object->author = author;
    table_put(&objects, load_le64(name->bytes), object);
    return object;
}

static void note_stored(const struct message *put, const struct id *name, uint32_t slot)
{
    struct stored_object *object = find(name);
    const struct blob *former;

    require(put->body->size > FRAGMENT_HEADER_BYTES, NO_WRONG_BYTE, "%s is cut short", put->path);
    if (!object)
        object = add(name, put->body->data, put->sender->tag);
    require(slot < object->n, NAMES_ARE_UNIQUE, "%s is stored with another code", put->path);
    former = object->slots[slot].contents;
    require(!former || (former->size == put->body->size &&
                        memcmp(former->data, put->body->data, former->size) == 0),
            NAMES_ARE_UNIQUE, "%s is stored again with other bytes", put->path);
    object->slots[slot].contents = put->body;
    object->slots[slot].fate = FATE_STORED;
}

void fragments_watch(const struct message *message)
{
    struct stored_object *object;
    struct id name;
    uint32_t slot;

    if (message->rc < 0 || (message->method != METHOD_PUT && message->method != METHOD_DELETE) ||
        !parse_path(message->path, &name, &slot))
        return;
    if (message->method == METHOD_PUT) {
        note_stored(message, &name, slot);
    } else if ((object = find(&name))) {
        object->slots[slot].fate = FATE_DELETED;
        object->deleter = message->sender->tag;
        if (message->sender->ended)
            count(COUNT_LATE_DELETE);
    }
}

void fragments_note_loss(const struct node_file *file, enum fate fate, const struct site *culprit)
{
    uint32_t slot;
    struct stored_object *object = find_by_path(file->path, &slot);

    if (!object || file->damaged)
        return;
    object->slots[slot].fate = fate;
    if (culprit)
        object->deleter = culprit->state.number;
    if (fate == FATE_UNSYNCED)
        count(COUNT_UNSYNCED_FRAGMENT_LOST);
}

/* How many of an object's slots have each fate. Those of FATE_STORED are on some disk, intact. */
struct census {
    uint32_t slots[FATES];
    bool has_damaged_file;
};

static void search_disk(const struct node_disk *disk, const struct id_text *name,
                        struct slots *intact, struct census *census)
{
    for (const struct node_file *file = disk->files; file < disk->files + disk->count; file++) {
        struct id ignored;
        uint32_t slot;

        if (!strstr(file->path, name->text) || !parse_path(file->path, &ignored, &slot))
            continue;
        if (file->damaged)
            census->has_damaged_file = true;
        else
            slots_add(intact, slot);
    }
}

static struct census take_census(const struct stored_object *object)
{
    struct id_text name = id_hex(&object->name);
    struct census census = { 0 };
    struct slots intact = { 0 };

    for (size_t i = 0; i < world.bays.count; i++) {
        search_disk(world.bays.items[i]->disk, &name, &intact, &census);
        search_disk(world.bays.items[i]->uncovered, &name, &intact, &census);
    }
    for (uint32_t slot = 0; slot < object->n; slot++) {
        enum fate fate = object->slots[slot].fate;

        /* One that was stored and is on none of our disks is on a clone, which will not last. */
        census.slots[slots_has(&intact, slot) ? FATE_STORED
                     : fate == FATE_STORED    ? FATE_DESTROYED
                                              : fate]++;
    }
    return census;
}

/* A writer may delete what a commit once named, since the tree that others show is then out of
 * date. It cannot know of the rest, so a stale VOLUME must have its own copy of what was fsynced.
 * What a move or a compaction wrote has been in a commit under another name.
 */
static bool may_be_deleted(const struct site *site, const struct entry *file,
                           const struct object_use *use, bool is_last_writer)
{
    if (find(&use->name)->deleter == site->state.number)
        return false;
    if (promises_are_void())
        return true;
    if (is_last_writer)
        return promises_allow_gaps();
    return use->published || !table_get(&site->uploads, use->id) ||
           !version_holds(site->state.durable, file->data);
}

static bool explain(const struct site *site, const struct entry *file, const struct object_use *use,
                    bool is_last_writer)
{
    const struct stored_object *object = find(&use->name);
    struct census census;
    uint32_t intact, taken;

    require(object, COPY_THEN_DELETE, "%s refers to object %s, which no node was ever given",
            site->name, id_hex(&use->name).text);
    census = take_census(object);
    intact = census.slots[FATE_STORED];
    if (intact >= object->needed)
        return false;
    tell("object %s needs %u of %u fragments: %u intact, %u deleted, %u destroyed, %u unsynced",
         id_hex(&use->name).text, object->needed, object->n, intact, census.slots[FATE_DELETED],
         census.slots[FATE_DESTROYED], census.slots[FATE_UNSYNCED]);
    if (census.slots[FATE_DELETED] > 0 && may_be_deleted(site, file, use, is_last_writer))
        return true;
    /* Its staged copy serves, unless a power cut took that after the object had settled. */
    if (use->staged && intact + census.slots[FATE_DESTROYED] < object->needed)
        return false;
    require(intact + census.slots[FATE_DELETED] < object->needed, COPY_THEN_DELETE,
            "%s needs an object that was deleted", site->name);
    /* Its author keeps a copy until it has settled. Anyone else has only the nodes. */
    taken = census.slots[FATE_DESTROYED] +
            (object->author != site->state.number ? census.slots[FATE_UNSYNCED] : 0);
    require(intact + taken >= object->needed, COPY_THEN_DELETE,
            "%s relies on an object that never settled", site->name);
    return true;
}

bool fragments_explain_loss(struct site *site, const struct entry *file, bool is_last_writer)
{
    struct object_use uses[OBJECT_USES_MAX];
    size_t count = engine_objects_of(site->open, file->ino, uses);

    for (size_t i = 0; i < count; i++)
        if (uses[i].stored && explain(site, file, &uses[i], is_last_writer))
            return true;
    return false;
}

static bool has_met_fault(const struct stored_object *object)
{
    for (uint32_t slot = 0; slot < object->n; slot++)
        if (object->slots[slot].fate >= FATE_DESTROYED)
            return true;
    return false;
}

bool fragments_any_lost(bool unseen)
{
    size_t position = 0;

    for (const struct stored_object *object; (object = table_next(&objects, &position));) {
        struct census census;

        if (!has_met_fault(object))
            continue;
        census = take_census(object);
        if (census.slots[FATE_STORED] + census.slots[FATE_DELETED] < object->needed &&
            (!unseen || census.has_damaged_file))
            return true;
    }
    return false;
}

bool fragments_any_unseen_damage(void)
{
    for (size_t i = 0; i < world.bays.count; i++) {
        const struct node_disk *disk = world.bays.items[i]->disk;

        for (size_t at = 0; at < disk->count; at++)
            if (disk->files[at].damaged)
                return true;
    }
    return world.has_rot;
}

bool fragments_safety(struct site *site, const struct entry *file, struct file_safety *out)
{
    struct object_use uses[OBJECT_USES_MAX];
    size_t count = engine_objects_of(site->open, file->ino, uses);

    *out = (struct file_safety){ .margin = INT_MAX, .known_margin = INT_MAX };
    for (size_t i = 0; i < count; i++) {
        const struct stored_object *object = find(&uses[i].name);
        uint32_t intact;

        if (!uses[i].stored || uses[i].staged)
            return false;
        intact = take_census(object).slots[FATE_STORED];
        out->margin = MIN(out->margin, (int)intact - (int)object->needed);
        out->known_margin = MIN(out->known_margin, (int)MIN(intact, object->n - uses[i].missing) -
                                                       (int)object->needed);
        out->missing = MAX(out->missing, object->n - intact);
    }
    return count > 0;
}

size_t fragments_count_objects(const struct bays *bays)
{
    struct table seen = { 0 };
    struct id name;
    uint32_t slot;
    size_t count;

    for (size_t i = 0; i < bays->count; i++)
        for (size_t at = 0; at < bays->items[i]->disk->count; at++)
            if (parse_path(bays->items[i]->disk->files[at].path, &name, &slot))
                table_put(&seen, load_le64(name.bytes), &seen);
    count = seen.count;
    table_free(&seen);
    return count;
}
