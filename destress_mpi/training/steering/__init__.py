"""--guard and --adapt: correcting a run while it goes on.

`controller.Steering` reads each outer loop (`signals`), and owns the one `rollback` from a loop that went wrong.
The step size, the mixing rounds and the stop at convergence are small policies beside it. `shortlist` sees to it
that the result is not clearly worse than an earlier loop, whatever the policies and the step rule did.

Steering sees training rows only. What it spends beyond the method's own work is counted as set-up.
"""
