"""All that is decided for the user before the first outer loop. `defaults.resolve` puts it together.

    what                                            decided by
    --compress, under --max-bytes                   rules.compression
    --step-rule                                     rules.choose_rule
    whether Newton steps pay, and their mixing      second_order
    --step-size                                     rules.starting_values, times trained_start.step_share
    --averaging, --pairs, --block-size, --adapt     rules.starting_values
    batches, steps and rounds of a loop             loops.choose
    --repeats, and the run's length                 rules.repeats, rules.usual_steps
    the coordinates of quasi-Newton steps           columns.standardising
    --overlap                                       overlapping.pays
    the rest, and all without --tune                the method's `defaults`, from smoothness.measure_smoothness
    the same on a graph without some agents         refitting.refitted

What changes during the run is up to `training/steering/`.
"""
