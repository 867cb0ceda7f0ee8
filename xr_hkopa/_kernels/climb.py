"""Which configurations the search scores next: a hill climb, guided by estimates from samples.

``table`` has one ``ENTRY`` for each of the ``n`` configurations. ``kernels.merit`` defines share,
score and merit.
"""

import math
from typing import Any

import numpy as np

from .._arrays.types import Array
from .jit import brief, internal
from .merit import merit, to_score

ENTRY = np.dtype(
    [
        ("penalty", "f8"),
        # The score, the sample's score and the RSS, from the last step that scored the
        # configuration in full.
        ("score", "f8"),
        ("old_sample", "f8"),
        ("old_rss", "f8"),
        # The remaining fields describe the current step. A merit of -inf means that there is none.
        ("sample", "f8"),  # the score of its sample
        ("expected_score", "f8"),
        ("expected_merit", "f8"),
        ("merit", "f8"),  # once it is scored in full
        ("upper_bound", "f8"),  # on the merit, until then
        ("calibrated", "?"),  # whether the expected score is free of a fixed sample's bias
    ],
    align=True,
)

#: An earlier score is out of date once its sample's score has grown by this factor.
STALE_GROWTH = 2.5
#: An importance sample weighs as much as an earlier score at this many times its sampling error.
EQUAL_WEIGHT_SNR = 4.0
#: A full score may exceed that of its sample by this factor.
SAMPLE_FACTOR = 1.3
#: A score may have risen by this share since it was last measured.
SCORE_RISE = 0.08
#: An expected score may be too high by this share.
ESTIMATE_ERROR = 0.08


@internal
def _top(merits: Array, most: Any) -> Array:
    """The indices of up to ``most`` finite ``merits`` (n,), best first, by insertion sort."""
    top = np.empty(most + 1, np.int64)
    count = 0
    for i in range(len(merits)):
        if merits[i] > -np.inf:
            place = count
            while place and merits[top[place - 1]] < merits[i]:
                top[place] = top[place - 1]
                place -= 1
            top[place], count = i, min(count + 1, most)
    return top[:count]


@internal
def _by_fixed_sample(entry: Any, error: float, rss: float) -> tuple[bool, float, float]:
    """Whether an ``ENTRY`` is calibrated, its expected score, and an upper bound on its score."""
    sample = entry["sample"]
    if not (entry["old_rss"] > 0 and sample < STALE_GROWTH * entry["old_sample"] + error):
        return False, sample, SAMPLE_FACTOR * sample + error
    # If later terms took none of its gain, its share has grown as the RSS has fallen.
    growth = min(entry["old_rss"] / rss, STALE_GROWTH)
    undiminished = to_score(min(-math.expm1(-entry["score"]) * growth, 0.9))
    highest = (1 + SCORE_RISE) * max(undiminished, entry["score"])
    # The sample has the same cells at every step, so its bias cancels in this ratio.
    change = (sample + 1e-9) / (entry["old_sample"] + 1e-9)
    return True, min(entry["score"] * math.sqrt(change * math.sqrt(growth)), highest), highest


@internal
def _by_importance_sample(entry: Any, error: float, rss: float) -> tuple[bool, float, float]:
    """As ``_by_fixed_sample``, for an unbiased sample.

    A noisy sample is shrunk toward the earlier score, if there is one.
    """
    expected = sample = entry["sample"]
    highest = SAMPLE_FACTOR * sample + error
    if entry["old_rss"] > 0:
        undiminished = to_score(-math.expm1(-entry["score"]) * max(entry["old_rss"] / rss, 1.0))
        highest = min(highest, max((1 + SCORE_RISE) * undiminished, sample / STALE_GROWTH - error))
        expected += (entry["score"] - sample) / (1 + (sample / (EQUAL_WEIGHT_SNR * error)) ** 2)
    return True, min(expected, highest), highest


@brief
def record_samples(
    table: Array,
    per_parameter: bool,
    chosen: Array,
    shares: Array,
    errors: Array,
    rss: float,
    unbiased: bool,
) -> None:
    """Enter the sampled ``shares`` (k,) and sampling ``errors`` (k,) of the ``chosen`` (k,)."""
    for k in range(len(chosen)):
        entry = table[chosen[k]]
        entry["sample"] = to_score(shares[k])
        if unbiased:
            calibrated, expected, highest = _by_importance_sample(entry, errors[k], rss)
        else:
            calibrated, expected, highest = _by_fixed_sample(entry, errors[k], rss)
        entry["calibrated"], entry["expected_score"] = calibrated, expected
        entry["upper_bound"] = merit(highest, entry["penalty"], per_parameter)
        entry["expected_merit"] = merit(expected, entry["penalty"], per_parameter)


@brief
def first_round(table: Array, per_parameter: bool, size: int, allowed: Array) -> Array:
    """Choose among the ``allowed`` (n,) configurations, by expected merit.

    The calibrated configurations get up to ``size`` places, and so do the others. Those whose upper
    bound is clearly below the best expected merit get none.
    """
    taken = np.empty(len(table))
    least = -np.inf
    for i in range(len(table)):
        if not allowed[i]:
            table[i]["expected_merit"] = table[i]["upper_bound"] = -np.inf
        else:
            score = table[i]["expected_score"] * (1 - ESTIMATE_ERROR)
            least = max(least, merit(score, table[i]["penalty"], per_parameter))
        taken[i] = -np.inf
    expected = np.empty(len(table))
    for calibrated in True, False:
        for i in range(len(table)):
            is_in = table[i]["calibrated"] == calibrated and table[i]["upper_bound"] >= least
            expected[i] = table[i]["expected_merit"] if is_in else -np.inf
        for i in _top(expected, size):
            taken[i] = expected[i]
    return _top(taken, len(table))


@brief
def record_scores(
    table: Array, per_parameter: bool, chosen: Array, shares: Array, rss: float
) -> float:
    """Enter the full ``shares`` (k,) of the ``chosen`` (k,). Returns the best of their merits."""
    best = -np.inf
    for k in range(len(chosen)):
        entry = table[chosen[k]]
        entry["score"], entry["upper_bound"] = to_score(shares[k]), -np.inf
        entry["old_sample"], entry["old_rss"] = entry["sample"], rss
        entry["merit"] = merit(entry["score"], entry["penalty"], per_parameter)
        best = max(best, entry["merit"])
    return best


@brief
def next_round(
    table: Array, per_parameter: bool, size: int, best_merit: float, neighbours: Array
) -> Array:
    """Choose up to ``size`` configurations that could beat ``best_merit``.

    Half are among the ``neighbours`` (n,) of the leader, and the rest have the best expected merit.
    """
    scores = 0.0
    samples = 1e-9
    for i in range(len(table)):
        if table[i]["merit"] > -np.inf:
            scores = scores + table[i]["score"]
            samples = samples + table[i]["sample"]
    expected = np.empty(len(table))
    for i in range(len(table)):
        entry, expected[i] = table[i], -np.inf
        if entry["upper_bound"] > best_merit:
            # Fixed samples overrate all configurations of a real field by about the same factor.
            # The configurations scored in full give that factor.
            corrected = scores / samples * entry["sample"]
            score = entry["expected_score"] if entry["calibrated"] else corrected
            expected[i] = merit(score, entry["penalty"], per_parameter)
    around = np.empty(len(table))
    for i in range(len(table)):
        around[i] = expected[i] if neighbours[i] else -np.inf
    nearby = _top(around, size // 2)
    for taken in nearby:
        expected[taken] = -np.inf
    others = _top(expected, size - len(nearby))
    chosen = np.empty(len(nearby) + len(others), np.int64)
    for k in range(len(chosen)):
        chosen[k] = nearby[k] if k < len(nearby) else others[k - len(nearby)]
    return chosen
