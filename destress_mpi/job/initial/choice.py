"""--model auto with --init: the saved run's model and penalty take the place of a search."""

from pathlib import Path
from typing import Any

from ...data.shard import Shard
from ...errors import InputError
from ...models.catalogue import BUILT_IN, LINEAR_CLASSIFIERS
from ...options import BUDGETS, Options
from ...storage.folder import SUMMARY, read_versioned
from ...storage.saved_model import SavedModel


def saved_choice(asked: Options, shard: Shard) -> dict[str, Any]:
    """The options that stand for auto, as `options_for` gives them."""
    path = Path(str(asked.init))
    blueprint = SavedModel.read(path).blueprint
    summary_path = (path if path.is_dir() else path.parent) / SUMMARY
    if blueprint.name not in BUILT_IN or not summary_path.exists():
        raise InputError(
            f"--model auto takes its choice from the run folder of a built-in model, which --init {path} is not. "
            "Name the model in --model."
        )
    if bool(blueprint.classes) != bool(shard.schema.classes):
        task = "classification" if blueprint.classes else "regression"
        raise InputError(
            f"--init {path} was trained for {task}, and this run's labels were not taken so. Add --task {task}."
        )
    summary = read_versioned(summary_path)
    earlier = summary["options"]
    chosen = {"model": blueprint.name, "l2": asked.l2 or earlier["l2"]}
    chosen["penalise_intercept"] = earlier.get("penalise_intercept", True)
    if blueprint.name in LINEAR_CLASSIFIERS and len(shard.schema.classes or ()) > 2:
        chosen["model"] = "softmax"
    if asked.data == "arrays":
        chosen["scale"] = shard.schema.scaling
    if blueprint.name == "mlp":
        chosen |= {"hidden": blueprint.hidden, "nonlinearity": blueprint.nonlinearity}
        of_search = summary.get("auto", {}).get("chosen", {})
        if "pairs" in of_search:
            chosen["pairs"] = asked.pairs or of_search["pairs"]
        if "validation_fraction" in of_search:
            chosen["validation_fraction"] = of_search["validation_fraction"]
        if "outer_loops" in of_search and not any(getattr(asked, name) for name in (*BUDGETS, "tol")):
            chosen["outer_loops"] = of_search["outer_loops"]
    return chosen
