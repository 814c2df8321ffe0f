/* The table of snapshots, within meta/. All of this needs the lock. */
#pragma once

#include "meta/internal.h"
#include "meta/snapshots.h"

#define SNAPSHOT_COLUMNS "id, name, taken_ms, scheduled, renewed_wall_ms, renewed_clock_ms"

struct snapshot db_snapshot_from_row(const struct db_rows *rows);

/* Adds it, or updates one of that id. Returns false if another has its name or its slot. */
bool db_snapshot_put(struct meta *meta, const struct snapshot *snapshot);

/* Does nothing if there is none. */
void db_snapshot_remove(struct meta *meta, uint64_t id);
