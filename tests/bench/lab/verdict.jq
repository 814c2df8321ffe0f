# Reads the daemon's run, liquidsim's of the same failures, and one a thousand times as long.
def tenths: . * 10 | round / 10;
def kb: .rate_mean_bytes_per_second / 1000 | round;

input as $daemon | input as $same | (input.losses / 1000) as $expected |
[
    if $expected < $daemon.losses_low or $expected > $daemon.losses_high then "losses differ"
    elif $expected >= 1 and $daemon.losses < 30 then "under 30 losses; raise DURATION_S"
    else empty end,
    if ($daemon | kb) / ($same | kb) - 1 | fabs > 0.1 then "mean rates differ" else empty end,
    if $name == "surges" and $correlation < 0.9 then "rates are out of step" else empty end
] as $faults |
"\($name): \($daemon.node_losses) node failures, each booked \($daemon.mean_late_ms | round) ms late",
"  losses by the daemon: \($daemon.losses) (\($daemon.losses_low | tenths) to \($daemon.losses_high | tenths))",
"  by liquidsim: \($same.losses), and \($expected | tenths) in the long run",
"  repair by the daemon: \($daemon | kb) kB/s; by liquidsim: \($same | kb) kB/s",
"  correlation of the two rates: \($correlation * 1000 | round / 1000)",
if $faults == [] then "  they agree"
else "FAILED: \($name): \($faults | join("; "))\n" | halt_error(1) end
