"""A built-in model's parameters for other features and classes, so that it computes what it did."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..data.feature_map import FeatureMap
from ..data.vocabulary import NOT_FOUND
from .catalogue import Blueprint

# By which a new class's score starts below the mean of the others'. It then has under a thousandth of the probability.
NEW_CLASS_HANDICAP = 7.0


class _Dense(NamedTuple):
    """A layer. Without an intercept its biases are 0."""

    weights: Array  # inputs by units
    biases: Array


def adapted(x: Array, old: Blueprint, new: Blueprint, features: FeatureMap, class_places: Array | None) -> Array:
    """`class_places` has each new class's place among the old, or NOT_FOUND. Both models have the same hidden units."""
    layers = _layers(x.astype(float), old)
    weights, biases = layers[0]
    layers[0] = _Dense(features.new_weights(weights), biases + features.offset @ weights)
    if class_places is not None:
        layers[-1] = _for_classes(layers[-1], class_places, is_binary=new.name == "logistic")
    parts = []
    for weights, biases in layers:
        parts.append(weights.T if new.name == "mlp" else weights)
        if new.intercept:
            parts.append(biases)
    return np.concatenate(parts, axis=None)


def _layers(x: Array, blueprint: Blueprint) -> list[_Dense]:
    """docs/files.md has the order of the parameters."""
    outputs = blueprint.built_in().head.outputs
    is_network = blueprint.name == "mlp"
    widths = [blueprint.features, blueprint.hidden, outputs] if is_network else [blueprint.features, outputs]
    layers = []
    for inputs, units in pairwise(widths):
        flat, x = np.split(x, [inputs * units])
        biases = np.zeros(units)
        if blueprint.intercept:
            biases, x = np.split(x, [units])
        layers.append(_Dense(flat.reshape(units, inputs).T if is_network else flat.reshape(inputs, units), biases))
    return layers


def _for_classes(layer: _Dense, places: Array, is_binary: bool) -> _Dense:
    scores = np.vstack(layer)  # The biases are one more row.
    if scores.shape[1] == 1:  # A logistic model's one score is the second class's less the first's.
        scores = scores * [-0.5, 0.5]
    is_known = places != NOT_FOUND
    of_new_class = scores[:, places[is_known]].mean(axis=1, keepdims=True)
    of_new_class[-1] -= NEW_CLASS_HANDICAP
    scores = np.where(is_known, scores[:, places], of_new_class)
    if is_binary:
        scores = scores[:, 1:] - scores[:, :1]
    return _Dense(scores[:-1], scores[-1])
