"""A private run's guarantee in words, from the key `privacy` of its summary."""

from dataclasses import fields
from typing import Any

from ..errors import to_digits
from ..storage.promise import Promise


def guarantee_lines(summary: dict[str, Any]) -> list[str]:
    privacy = summary["privacy"]
    promise = Promise(*(privacy[spec.name] for spec in fields(Promise)))
    unit = promise.unit
    against = "anyone who sees every message and file of the run"
    if promise.colluding:
        against += f", even with all that {promise.colluding:,} of the agents can tell"
    left_out = ["timings", "whether a file can be read", f"other runs on these {unit}s"]
    left_out.append("a subject at several agents" if unit == "subject" else "a person with several rows")
    if privacy["shares_rows"]:
        left_out.append("a process that reads several agents' rows")
    lines = [f"It leaves out: {'; '.join(left_out)}"]
    if privacy["shards_as_given"]:
        lines.append(
            "It holds for the agents' shards, and not for a pool that was dealt out, where one row moves others"
        )
    if summary["options"]["init"]:
        lines.append(_of_the_start(promise, privacy["start"] and Promise(**privacy["start"])))
    first = f"private   with {_budget(promise)} for each {unit}, against {against}"
    return [_noise_of_score(summary), first, *(f"          {line}" for line in lines)]


def _budget(promise: Promise) -> str:
    return f"epsilon {promise.epsilon:g} and delta {promise.delta:g}"


def _of_the_start(promise: Promise, start: Promise | None) -> str:
    both = promise.after(start)
    if not (start and both):
        return f"It also leaves out what the model of --init knew, which was not private for each {promise.unit}"
    spent = f"The model of --init had spent {_budget(start)}, with --colluding {start.colluding}"
    return f"{spent}. A {promise.unit} that trained both has {_budget(both)} in all"


def _noise_of_score(summary: dict[str, Any]) -> str:
    privacy = summary["privacy"]
    margin = privacy["score_margin"]
    if margin is None:
        return "there is no score: a private run has one only when it is complete, and has enough test rows"
    amount = to_digits(margin, 2) if summary["test_accuracy"] is None else f"{to_digits(100 * margin, 2)} points"
    basis = f"about {summary['test_rows']:,} test {privacy['unit']}s"
    return f"that score is of {basis}. The noise alone gives it a 95% margin of ± {amount}"
