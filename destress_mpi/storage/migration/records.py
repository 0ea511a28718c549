"""The file run.json of earlier format versions."""

from typing import Any

Content = dict[str, Any]

# How each version read files, where the next one differs. See `options.Earlier`.
READING_OF_VERSION_1 = ["index-as-feature", "units-as-text", "spellings-apart", "tests-per-site"]
READING_OF_VERSION_2 = [
    "hidden-sheets",
    "rounded-labels",
    "task-from-values",
    "pairs-as-text",
    "index-as-node",
    "weight-not-first",
    "frames-by-position",
]


def upgraded(content: Content) -> Content:
    """The content as today's version would have recorded the same run."""
    version = content["format_version"]
    if version < 2:
        content = _from_version_1(content)
    if version < 3:
        content = _with_its_reading(_from_version_2(content))
    if version < 4:
        content = _from_version_3(content)
    return {"module": None, "speeds": None, "attendance": [], "excused": [], "revision": 0} | content


def _from_version_3(content: Content) -> Content:
    """A model of the user's may be a torch module, all of whose layers were put in training mode."""
    model = content["resolved"]["model"] or ""
    if model != "object" and ":" not in model:
        return content
    rules = [*content["resolved"].get("earlier_reading", ()), "whole-module-trains"]
    return content | {part: content[part] | {"earlier_reading": rules} for part in ("asked", "resolved")}


def _with_its_reading(content: Content) -> Content:
    """With the settings under which its files give the rows that the run began with."""
    settings: Content = {"earlier_reading": READING_OF_VERSION_2}
    if content["first_format"] == 1:
        settings["earlier_reading"] = READING_OF_VERSION_1 + READING_OF_VERSION_2
        settings["task"] = content["resolved"]["task"]  # that version told classes from values by another rule
    return content | {part: content[part] | settings for part in ("asked", "resolved")}


def _from_version_1(content: Content) -> Content:
    """Only DSGD had a schedule, and --tune chose among pilot runs."""
    content = content | {"first_format": 1}
    for part in ("asked", "resolved"):
        if content[part] and content[part]["algorithm"] != "dsgd":
            content[part] = content[part] | {"schedule": None}
    finished_pilots = [pilot for pilot in content["pilots"] if pilot["loss"]]
    if content["resolved"] and finished_pilots and not content["checkpoints"]:
        content["resolved"] = _with_best_pilot(content["asked"], content["resolved"], finished_pilots)
    return content


def _with_best_pilot(asked: Content, resolved: Content, pilots: list[Content]) -> Content:
    best = min(pilots, key=lambda pilot: pilot["loss"])
    chosen = {name: best[name] for name in ("step_size", "momentum", "k_in")}
    if resolved["k_out"]:
        chosen["k_out"] = asked["k_out"] or best["k_in"]
    return resolved | chosen


def _from_version_2(content: Content) -> Content:
    """The name dsgt stood for DIGing. It stays in `asked`, so that the command that began the run resumes it.

    The gossip step and the gain of EXTRA and NIDS were no choices yet.
    """
    resolved = dict(content["resolved"])
    if resolved["algorithm"] == "dsgt":
        resolved["algorithm"] = "diging"
    if resolved["algorithm"] in ("extra", "nids", "exact-diffusion", "d2"):
        resolved["set"] = [*resolved["set"], "gain=1.0"]
    if isinstance(resolved["compress"], str):
        resolved["gossip_step"] = float(resolved["compress"].partition(":")[2])
    return content | {"resolved": resolved}
