/* What happens to a volume: faults, and an operator who helps and blunders.
 *
 * Each event is a thread. It may take any time, must undo a passing fault before it returns, and
 * returns whether it could happen at all. events.c has the table of them. */
#pragma once

#include "util/base.h"

/* Draws the events of a history, and starts their threads. */
void events_plan(int64_t length_us);

/* NULL after the last. */
const char *event_name(size_t index);

/* machines.c */
bool kill_program(void);
bool cut_power_of_machine(void);
bool fill_local_disk(void);
bool protect_local_disk(void);
bool set_clock(void);
bool freeze_machine(void);
bool unmount_for_a_while(void);

/* nodes.c */
bool disturb_nodes(void);
bool part_network(void);
bool cut_power_of_nodes(void);
bool fill_nodes(void);
bool compact_in_outage(void);

/* disks.c */
bool lose_disks(void);
bool rot_files(void);
bool swap_disks(void);
bool unmount_disks(void);
bool move_disk(void);
bool clone_disk(void);
bool restore_disk(void);
bool restore_all_disks(void);

/* upkeep.c */
bool ask_status(void);
bool look_around(void);
bool run_sync(void);
bool run_check(void);
bool run_repair(void);
bool run_gc(void);
bool change_setting(void);
bool change_key(void);
bool follow_advice(void);

/* membership.c */
bool add_nodes(void);
bool add_spare(void);
bool remove_nodes(void);
bool replace_node(void);
bool reshape(void);

/* writers.c */
bool lose_volume(void);
bool recover_beside_writer(void);
bool recover_beside_frozen_writer(void);
bool recover_on_full_disk(void);
bool recover_on_copy_of_nodes(void);
bool recover_older_commit(void);
bool start_follower(void);
bool promote_follower(void);
bool put_old_volume_back(void);
bool run_two_copies(void);
bool run_drill(void);
