/* What must hold, by the names that a failure gives. README.md says where each is checked. */
#pragma once

#define NO_WRONG_BYTE "no wrong byte"
#define FSYNC_HOLDS "fsync holds"
#define NODES_SUFFICE "the nodes suffice"
#define COPY_THEN_DELETE "copy, commit, then delete"
#define NAMES_ARE_UNIQUE "names are never reused"
#define ONE_PUBLISHER "one publisher"
#define KNOWN_BY_LABEL "a node is known by its label"
#define NOTHING_STALLS "nothing stalls the volume"
#define SPACE_IS_BOUNDED "staging is bounded, and garbage goes"
#define NOTHING_GIVEN_UP "nothing intact is given up"
#define NEVER_LESS_SAFE "safety is never traded down unasked"
#define OK_IS_EARNED "ok is earned"
#define SNAPSHOTS_STAY "a snapshot never changes"
#define ALERTS_ARE_TRUE "alerts tell the truth"
#define QUOTAS_ARE_EXACT "quotas are exact"
#define WORKS_WHEN_WELL "what is well works"
