/* The commands that make another VOLUME the writer. Each sets world.writer if it succeeds. */
#pragma once

#include "tests/simulation/commands.h"

/* On a site from site_vacant(), which then has a VOLUME if this succeeds. It is not mounted yet. */
const struct outcome *takeover_recover(struct site *site, enum patience patience,
                                       struct rebuild_options *options);

/* These two unmount the site first. */
const struct outcome *takeover_promote(struct site *site, enum patience patience);
const struct outcome *takeover_republish(struct site *site, enum patience patience);

/* Whether a failed recovery says to try --rollback. */
bool takeover_advises_rollback(const struct outcome *outcome);
