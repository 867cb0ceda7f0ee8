"""Which configurations the search scores next, from a board of what it knows about each."""

import math
from typing import Any

import numpy as np

from ..types import Array
from .jit import brief
from .merit import merit, to_nats

BOARD = np.dtype(
    [
        ("handicap", "f8"),
        # The last score, and the sample and the RSS at that time.
        ("score", "f8"),
        ("old_sample", "f8"),
        ("old_rss", "f8"),
        # The rest is of this step alone. Scores first, and then merits, where -inf is none.
        ("sample", "f8"),
        ("likely", "f8"),
        ("guess", "f8"),  # the likely merit
        ("merit", "f8"),  # once it is scored
        ("hope", "f8"),  # the most that it could reach, until it is scored
        ("promise", "f8"),  # the guess, if it could win
        ("known", "?"),  # whether the likely score rests on more than a fixed sample
    ],
    align=True,
)

#: A first round of four takes this many on trust in their samples, and in their earlier scores.
BY_SAMPLE = 2
BY_MEMORY = 3
#: The search climbs from this many leaders.
LEADERS = 2
#: How far a sample, or an earlier gain, may understate what a term would gain.
SAMPLE_SLACK = 1.5
MEMORY_SLACK = 1.08
#: With fixed samples, a share is not expected to grow by more than this factor as the RSS falls.
MOST_GROWTH = 1.8
#: A score is forgotten once its sample has grown by this factor: new structure has come to light.
SURPRISE = 2.5
#: A drawn sample counts as much as an earlier score where it shows this many times its blur.
CLEAR = 4.0
#: The leader is expected to score no less than its forecast over this.
DOUBT = 1.15


@brief
def _top(merits: Array, most: Any) -> Array:
    """The indices of the highest merits, best first. They are few, so an insertion sort will do."""
    top, count = np.empty(most + 1, np.int64), 0
    for i in range(len(merits)):
        if merits[i] > -np.inf:
            place = count
            while place and merits[top[place - 1]] < merits[i]:
                top[place] = top[place - 1]
                place -= 1
            top[place], count = i, min(count + 1, most)
    return top[:count]


@brief
def _is_prime(number: int) -> bool:
    divisor = 2
    while divisor * divisor <= number and number % divisor:
        divisor += 1
    return divisor * divisor > number


@brief
def neighbours(counts: Array, places: Array, i: int) -> Array:
    """Which configurations are one step from number ``i``, or a doubling and a halving.

    A step leads to the next count in size or to one a prime factor away. Smooth fields score alike
    at tiles of like size. Periodic structure, and whatever an earlier term leaves behind, scores
    alike at tiles that nest. ``counts`` and ``places`` are those of a ``ConfigSet``.
    """
    near = np.zeros(len(counts), np.bool_)
    for j in range(len(counts)):
        changed = doubled = halved = last = 0
        for axis in range(counts.shape[1]):
            if counts[j, axis] != counts[i, axis]:
                changed, last = changed + 1, axis
                doubled += counts[j, axis] == 2 * counts[i, axis]
                halved += 2 * counts[j, axis] == counts[i, axis]
        if changed == 1:
            low, high = min(counts[i, last], counts[j, last]), max(counts[i, last], counts[j, last])
            nested = high % low == 0 and _is_prime(high // low)
            near[j] = nested or abs(places[i, last] - places[j, last]) == 1
        else:
            near[j] = changed == 2 and doubled == 1 and halved == 1
    return near


@brief
def _by_fixed_sample(entry: Any, blur: float, rss: float) -> tuple[bool, float, float]:
    """Whether the likely score is known, that score, and the highest."""
    sample = entry["sample"]
    if not (entry["old_rss"] > 0 and sample < SURPRISE * entry["old_sample"] + blur):
        return False, sample, SAMPLE_SLACK * sample + blur
    # Later terms may have taken part of a gain, or have left it whole in a smaller RSS.
    growth = min(entry["old_rss"] / rss, MOST_GROWTH)
    whole = to_nats(min(-math.expm1(-entry["score"]) * growth, 0.9))
    highest = MEMORY_SLACK * max(whole, entry["score"])
    # The sample keeps its cells, so it keeps its bias and its change is news.
    change = (sample + 1e-9) / (entry["old_sample"] + 1e-9)
    return True, min(entry["score"] * math.sqrt(change * math.sqrt(growth)), highest), highest


@brief
def _by_drawn_sample(entry: Any, blur: float, rss: float) -> tuple[bool, float, float]:
    """The same for a sample with no bias. Where noise hides a term, an earlier score tells more."""
    likely = sample = entry["sample"]
    highest = SAMPLE_SLACK * sample + blur
    if entry["old_rss"] > 0:
        whole = to_nats(-math.expm1(-entry["score"]) * max(entry["old_rss"] / rss, 1.0))
        highest = min(highest, max(MEMORY_SLACK * whole, sample / SURPRISE - blur))
        likely += (entry["score"] - sample) / (1 + (sample / (CLEAR * blur)) ** 2)
    return True, min(likely, highest), highest


@brief
def forecast(
    board: Array, by_yield: bool, chosen: Array, shares: Array, blur: Array, rss: float, drawn: bool
) -> None:
    """Put the shares that samples show on the board."""
    for k in range(len(chosen)):
        entry = board[chosen[k]]
        entry["sample"] = to_nats(shares[k])
        if drawn:
            entry["known"], entry["likely"], highest = _by_drawn_sample(entry, blur[k], rss)
        else:
            entry["known"], entry["likely"], highest = _by_fixed_sample(entry, blur[k], rss)
        entry["hope"] = merit(highest, entry["handicap"], by_yield)
        entry["guess"] = merit(entry["likely"], entry["handicap"], by_yield)


@brief
def first_round(board: Array, by_yield: bool, size: int, allowed: Array) -> Array:
    """The likeliest of the allowed, some of the known and some of the others."""
    guess = np.empty(len(board))
    for i in range(len(board)):
        if not allowed[i]:
            board[i]["guess"] = board[i]["hope"] = -np.inf
        guess[i] = board[i]["guess"]
    best = int(_top(guess, np.int64(1))[0])
    least = merit(board[best]["likely"] / DOUBT, board[best]["handicap"], by_yield)
    for i in range(len(board)):
        board[i]["promise"] = guess[i] if board[i]["hope"] >= least else -np.inf
    taken = np.full(len(board), -np.inf)
    for known, wanted in (True, BY_MEMORY * size // 4), (False, BY_SAMPLE * size // 4):
        for i in range(len(board)):
            guess[i] = board[i]["promise"] if board[i]["known"] == known else -np.inf
        for i in _top(guess, wanted):
            taken[i] = guess[i]
    return _top(taken, len(board))


@brief
def enter(board: Array, by_yield: bool, chosen: Array, shares: Array, rss: float) -> float:
    """Put scores on the board. Returns the highest of their merits."""
    lead = -np.inf
    for k in range(len(chosen)):
        entry = board[chosen[k]]
        entry["score"], entry["hope"] = to_nats(shares[k]), -np.inf
        entry["old_sample"], entry["old_rss"] = entry["sample"], rss
        entry["merit"] = merit(entry["score"], entry["handicap"], by_yield)
        lead = max(lead, entry["merit"])
    return lead


@brief
def next_round(
    board: Array, by_yield: bool, size: int, lead: float, counts: Array, places: Array
) -> Array:
    """Of those that could still beat ``lead``: half from around a leader, then the likeliest."""
    merits, scores, samples = np.empty(len(board)), 0.0, 1e-9
    for i in range(len(board)):
        merits[i] = board[i]["merit"]
        if merits[i] > -np.inf:
            scores, samples = scores + board[i]["score"], samples + board[i]["sample"]
    guess = np.full(len(board), -np.inf)
    for i in range(len(board)):
        entry = board[i]
        if entry["hope"] > lead:
            # Fixed samples of real fields run high, all by much the same factor.
            likely = entry["likely"] if entry["known"] else scores / samples * entry["sample"]
            guess[i] = merit(likely, entry["handicap"], by_yield)
    around, nearby = np.empty(len(board)), np.empty(0, np.int64)
    for leader in _top(merits, np.int64(LEADERS)):
        near = neighbours(counts, places, leader)
        for i in range(len(board)):
            around[i] = guess[i] if near[i] else -np.inf
        nearby = _top(around, size // 2)
        if len(nearby):
            break
    for taken in nearby:
        guess[taken] = -np.inf
    return np.concatenate((nearby, _top(guess, size - len(nearby))))
