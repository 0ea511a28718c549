"""A linear model's coefficients as people read them: by name, in the columns' own units, and against a reference."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..data.labels import class_values
from ..data.schema import Schema
from ..storage.saved_model import SavedModel

INTERCEPT = "(intercept)"
NO_VALUE = "(missing)"


class Term(NamedTuple):
    """A weighted sum of the parameters of one output."""

    name: str
    factors: dict[int, float]  # by feature, with the intercept behind them
    reference: str = ""  # the category that it is measured against
    feature: int | None = None  # that it is about


def parameter_matrix(saved: SavedModel) -> Array:
    """The features, and then any intercept, by the outputs."""
    return saved.x.astype(float).reshape(saved.blueprint.features + saved.blueprint.intercept, -1)


def shift_and_scale(saved: SavedModel) -> tuple[Array, Array]:
    schema = saved.schema
    features = saved.blueprint.features
    shift = np.zeros(features) if schema.shift is None else schema.shift
    scale = np.ones(features) if schema.scale is None else schema.scale
    return shift, scale


def features_by_column(schema: Schema, features: int) -> dict[str, range]:
    """In the order of the training file. A text column has a feature for each of its categories."""
    if not (schema.numeric or schema.categories):
        first = schema.index_base if schema.kind == "sparse" else 1
        return {f"feature {first + place}": range(place, place + 1) for place in range(features)}
    found = {name: range(place, place + 1) for place, name in enumerate(schema.numeric)}
    end = schema.width
    for name, categories in schema.categories.items():
        found[name] = range(end, end + len(categories))
        end += len(categories)
    in_order = [name for column in schema.layout for name in schema.numeric_names(column) or [column]]
    return {name: found[name] for name in in_order if name in found} | found


def raw_weights(saved: SavedModel) -> tuple[Array, Array]:
    """Outputs by unscaled features, in the order of the training file; and the intercepts that go with them."""
    features = saved.blueprint.features
    parameters = parameter_matrix(saved)
    shift, scale = shift_and_scale(saved)
    weights = parameters[:features] / scale[:, None]
    intercepts = parameters[features:].sum(axis=0) - shift @ weights
    order = [place for places in features_by_column(saved.schema, features).values() for place in places]
    return weights[order].T, intercepts


def list_terms(saved: SavedModel, empty: Collection[int], unsuited: Collection[int]) -> list[Term]:
    """The intercept comes first. No row has the `empty` features, and `unsuited` ones make a poor reference."""
    schema = saved.schema
    features = saved.blueprint.features
    shift, scale = shift_and_scale(saved)
    baseline = {int(place): -shift[place] / scale[place] for place in np.flatnonzero(shift) if place not in empty}
    if saved.blueprint.intercept:
        baseline[features] = 1.0
    terms = []
    for column, places in features_by_column(schema, features).items():
        if column not in schema.categories:
            terms.append(Term(column, {places[0]: 1 / scale[places[0]]}, feature=places[0]))
            continue
        categories = dict(zip(places, schema.categories[column], strict=True))
        if not categories:
            continue
        in_order = np.array(places)[np.argsort(class_values(schema.categories[column]), kind="stable")].tolist()
        first = min(in_order, key=lambda place: (place in empty, place in unsuited))
        baseline[first] = 1 / scale[first]
        against = {first: -1 / scale[first]}
        for place in in_order:
            if place != first:
                factors = against | {place: 1 / scale[place]}
                terms.append(Term(f"{column}={categories[place]}", factors, categories[first], place))
        if _has_gaps(saved, places, scale):
            terms.append(Term(f"{column}={NO_VALUE}", against, categories[first]))
    return [Term(INTERCEPT, baseline), *terms] if baseline else terms


def _has_gaps(saved: SavedModel, places: range, scale: Array) -> bool:
    """Whether some training rows had none of these categories. They then form one of their own."""
    information = saved.information
    if information is None:
        return False
    share = information.totals[places, 0] @ scale[places]
    return bool(1 - share > max(0.5 / information.rows, 1e-6))
