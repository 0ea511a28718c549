"""What a private run refuses, by name. Each of these would read the rows, and share more than noisy sums."""

from ...errors import InputError
from ...options import Options, flag
from ..request import Request

# By the option's name: what it would need.
NEEDS = {
    "adapt": "steering watches the loss",
    "guard": "it watches the loss",
    "tol": "it measures the true gradient",
    "validation_fraction": "it scores every outer loop",
    "standard_errors": "they need sums over the rows that have no noise",
    "preset": "it measures the longest row",
    "balance": "it times the agents on their rows",
    "row_weight": "a heavy row would count for more than the noise hides",
}
# Likewise, for single values of an option.
VALUES_NEED = {
    ("model", "auto"): "it scores many models",
    ("monitor", "exact"): "it shares the true loss and gradient",
    ("step_rule", "newton"): "its line search watches the loss",
    ("step_rule", "quasi-newton"): "its line search watches the loss",
    ("class_weight", "balanced"): "it counts the classes. Give a weight for each",
}


def check(request: Request, options: Options, is_sites: bool) -> None:
    for name, need in NEEDS.items():
        if getattr(options, name):
            raise InputError(f"--epsilon does not work with {flag(name)}, since {need}. Leave it out.")
    for (name, value), need in VALUES_NEED.items():
        if getattr(options, name) == value:
            raise InputError(f"--epsilon does not work with {flag(name)} {value}, since {need}.")
    if request.tags.weights is not None:
        raise InputError(f"--epsilon does not work with sample_weight, since {NEEDS['row_weight']}. Leave it out.")
    test_rows = request.test[0] if isinstance(request.test, tuple) else request.test
    if request.arrays and test_rows is request.arrays[0]:
        raise InputError("`test` has the training rows, whose score would be beyond epsilon. Leave it out.")
    if options.batch_size and options.large_batch not in (None, options.batch_size):
        raise InputError("with --epsilon all gradients take samples of one size. Give --batch-size alone.")
    if is_sites and not options.out:
        raise InputError("a private run between sites needs `out`, where each keeps what it has spent through a crash.")
