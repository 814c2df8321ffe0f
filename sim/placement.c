#include "sim/placement.h"

#include "util/mem.h"

#define TRIES_PER_DECK 64

/* Nodes are dealt like cards, so that each comes up once before any does again. */
struct dealer {
    const struct sim_scenario *scenario;
    struct rng *rng;
    uint32_t *deck, left;
    uint32_t max_per_domain;
    bool *in_group;      /* by node */
    uint32_t *of_domain; /* how many the group has from each */
};

static uint32_t deal(struct dealer *dealer)
{
    for (uint32_t tries = 1;; tries++) {
        uint32_t at, node;

        if (dealer->left == 0 || tries % TRIES_PER_DECK == 0)
            dealer->left = dealer->scenario->nodes;
        at = (uint32_t)rng_below(dealer->rng, dealer->left);
        node = dealer->deck[at];
        if (!dealer->in_group[node] &&
            dealer->of_domain[node / dealer->scenario->domain_size] < dealer->max_per_domain) {
            dealer->deck[at] = dealer->deck[--dealer->left];
            dealer->deck[dealer->left] = node;
            return node;
        }
    }
}

static void deal_group(struct dealer *dealer, uint32_t *members)
{
    const struct sim_scenario *scenario = dealer->scenario;

    for (uint32_t slot = 0; slot < scenario->n; slot++) {
        members[slot] = deal(dealer);
        dealer->in_group[members[slot]] = true;
        dealer->of_domain[members[slot] / scenario->domain_size]++;
    }
    for (uint32_t slot = 0; slot < scenario->n; slot++) {
        dealer->in_group[members[slot]] = false;
        dealer->of_domain[members[slot] / scenario->domain_size] = 0;
    }
}

/* Returns the node in each slot of each group. */
static uint32_t *deal_groups(const struct sim_scenario *scenario, struct rng *rng, uint32_t groups)
{
    uint32_t *members = xcalloc(groups, scenario->n * sizeof(*members));
    struct dealer dealer = {
        .scenario = scenario,
        .rng = rng,
        .deck = xcalloc(scenario->nodes, sizeof(uint32_t)),
        .max_per_domain = sim_slots_per_domain(scenario),
        .in_group = xcalloc(scenario->nodes, sizeof(bool)),
        .of_domain = xcalloc(scenario->nodes, sizeof(uint32_t)),
    };

    for (uint32_t node = 0; node < scenario->nodes; node++)
        dealer.deck[node] = node;
    for (size_t group = 0; group < groups; group++)
        deal_group(&dealer, members + group * scenario->n);
    free(dealer.deck);
    free(dealer.in_group);
    free(dealer.of_domain);
    return members;
}

struct sim_placement sim_placement_make(const struct sim_scenario *scenario, struct rng *rng)
{
    uint32_t groups = sim_group_count(scenario), slots = groups * scenario->n;
    uint32_t *members = deal_groups(scenario, rng, groups);
    struct sim_placement placement = {
        .first = xcalloc(scenario->nodes + 1, sizeof(uint32_t)),
        .slots = xcalloc(slots, sizeof(struct sim_slot)),
    };

    /* A counting sort, which leaves first[] at the start of each node's run. */
    for (uint32_t i = 0; i < slots; i++)
        placement.first[members[i]]++;
    for (uint32_t node = 0; node < scenario->nodes; node++)
        placement.first[node + 1] += placement.first[node];
    for (uint32_t i = slots; i-- > 0;)
        placement.slots[--placement.first[members[i]]] =
            (struct sim_slot){ i / scenario->n, i % scenario->n };
    free(members);
    return placement;
}

void sim_placement_free(struct sim_placement *placement)
{
    free(placement->first);
    free(placement->slots);
}
