/* What liquidnode and its clients agree on beyond HTTP; liquidnode(1) describes it. */
#pragma once

#include "util/clock.h"
#include "util/error.h"

#define HEADER_DURABLE "Liquid-Durable"
#define HEADER_TOTAL_BYTES "Liquid-Total-Bytes"
#define HEADER_FREE_BYTES "Liquid-Free-Bytes"
#define HEADER_KEPT_BYTES "Liquid-Kept-Bytes"
#define HEADER_DISK "Liquid-Disk"
#define HEADER_ROOT_DISK "Liquid-Root-Disk"
#define HEADER_WRITE_REFUSAL "Liquid-Write-Refusal"
#define HEADER_HOST "Liquid-Host"
#define HEADER_MOUNT_POINT "Liquid-Mount-Point"
#define HEADER_MODEL "Liquid-Model"
#define HEADER_SERIAL "Liquid-Serial"

/* An upload that needs a name before it is whole. One that is older than this was abandoned. */
#define DRAFT_PREFIX ".draft-"
#define DRAFT_LIFE_MS DAY_MS

/* Reads a token file, which has one word or "Basic NAME:PASSWORD", into the value of an
 * Authorization header, which the caller frees. */
int protocol_load_token(const char *path, char **authorization, struct error *err);

/* Reads decimal digits and moves past them. Fails if there are none, or above INT64_MAX. */
bool protocol_number(const char **text, uint64_t *out);
