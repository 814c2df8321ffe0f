#include "sim/disks.h"

#include <stdio.h>

#include "policy/weights.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"

struct disk_list {
    struct sized_node *items;
    size_t count, capacity;
    uint32_t domains;
};

static int add_disk(struct disk_list *list, const char *size, struct error *err)
{
    struct sized_node disk = { .disk = (uint32_t)list->count, .domain = list->domains };
    int rc = units_parse_size(size, &disk.bytes, err);

    if (rc < 0)
        return rc;
    disk.name = xasprintf("disk %zu", list->count + 1);
    list->items = xgrow(list->items, &list->capacity, list->count + 1, sizeof(disk));
    list->items[list->count++] = disk;
    return 0;
}

/* Commas part the failure domains, and plus signs the disks of one. */
static int add_word(struct disk_list *list, const char *word, struct error *err)
{
    char *copy = xstrdup(word), *rest;
    int rc = 0;

    for (char *domain = strtok_r(copy, ",", &rest); domain && rc == 0;
         domain = strtok_r(NULL, ",", &rest)) {
        while (domain && rc == 0)
            rc = add_disk(list, strsep(&domain, "+"), err);
        list->domains++;
    }
    free(copy);
    return rc;
}

static struct repair_plan plan_for(const struct sim_scenario *scenario,
                                   const struct weights *weights, size_t count)
{
    uint32_t *disks = weights_order(weights, count);
    const struct plan_request request = {
        .n = weights->code.n,
        .k = weights->code.k,
        .nodes = (uint32_t)count,
        .extra_symbols = code_extra(&weights->code),
        .sharing = sharing_of(disks, weights->code.n, code_tolerance(&weights->code)),
        .node_life_ms = scenario->node_life_ms,
        .goal_years = scenario->goal_years,
        .lost_after_ms = PLAN_CHOOSE_LOST_AFTER,
    };

    free(disks);
    return plan_make(&request);
}

static void print_json(const struct disk_list *list, const struct weights *weights,
                       const struct repair_plan *plan)
{
    json_t *report = json_object(), *disks = json_put_array(report, "disks");

    for (size_t i = 0; i < list->count; i++) {
        json_t *disk = json_object();

        json_put_count(disk, "bytes", list->items[i].bytes);
        json_put_count(disk, "slots", weights->slots[i]);
        json_put_count(disk, "unused_bytes",
                       list->items[i].bytes - weights->slots[i] * weights->slot_bytes);
        json_array_append_new(disks, disk);
    }
    json_put_count(report, "n", weights->code.n);
    json_put_count(report, "k", weights->code.k);
    json_put_count(report, "usable_bytes", weights->usable_bytes);
    json_put_count(report, "bound_bytes", weights->bound_bytes);
    json_put_count(report, "next_disk_bytes", weights->next_place_bytes);
    json_put_count(report, "disks_survived", plan->request.sharing.survived);
    json_put_real(report, "mttdl_years", plan->mttdl_years);
    json_print(report);
    json_decref(report);
}

static void print_text(const struct disk_list *list, struct survive survive,
                       const struct weights *weights, const struct repair_plan *plan, bool plain)
{
    uint32_t survived = plan->request.sharing.survived;
    struct buffer text = { 0 };

    buffer_printf(&text, "  code        %s (%u, %u), which survives the loss of any %u disk%s\n",
                  code_name(&weights->code), weights->code.n, weights->code.k, survived,
                  plural(survived));
    weights_describe(weights, list->items, list->count, survive, &text);
    if (plain)
        buffer_printf(&text, "  odds        %s of losing data in ten years",
                      units_odds(plan->mttdl_years).text);
    else
        buffer_printf(&text, "  durability  a mean time to data loss of at least %s",
                      units_years(plan->mttdl_years).text);
    buffer_printf(&text, ", if disks fail\n              independently and last %s\n",
                  units_duration(plan->request.node_life_ms).text);
    fputs((const char *)text.data, stdout);
    buffer_free(&text);
}

int sim_report_disks(const struct sim_options *options, struct error *err)
{
    const struct shape shape = { .survive = options->survive };
    struct disk_list list = { 0 };
    struct weights weights;
    int rc = 0;

    for (size_t i = 0; i < options->size_count && rc == 0; i++)
        rc = add_word(&list, options->sizes[i], err);
    if (rc == 0)
        rc = weights_choose(list.items, list.count, &shape, &weights, err);
    if (rc == 0) {
        struct repair_plan plan = plan_for(&options->scenario, &weights, list.count);

        if (options->json)
            print_json(&list, &weights, &plan);
        else
            print_text(&list, options->survive, &weights, &plan, options->plain);
        weights_free(&weights);
    }
    for (size_t i = 0; i < list.count; i++)
        free((void *)list.items[i].name);
    free(list.items);
    return rc;
}
