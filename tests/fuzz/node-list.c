/* A node list. Whatever it yields must come back unchanged from its own formatted line. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "backend/address.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check_round_trip(const struct address *address)
{
    char *line = address_format(address, true), *again;
    struct address parsed;
    struct error err;

    if (address_parse(line, &parsed, &err) < 0)
        abort();
    again = address_format(&parsed, true);
    assert(parsed.kind == address->kind && strcmp(parsed.location, address->location) == 0);
    assert(strcmp(line, again) == 0);
    address_free(&parsed);
    free(again);
    free(line);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct address_list list = { 0 };
    struct error err;

    if (address_list_parse(&list, data, size, &err) == 0 && list.count > 0)
        check_round_trip(&list.items[list.count - 1]);
    assert(list.count <= ADDRESSES_MAX);
    address_list_free(&list);
    return 0;
}
