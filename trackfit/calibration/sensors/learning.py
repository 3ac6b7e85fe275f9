"""Training a neural network for each type of sensor, from tracks alone.

The *impact* is the position across the strips at which a particle crossed a sensor. The network
reads a hit and gives its likelihood as a function of the impact, in the form of a sum of Gaussians.

The true impacts are unknown, so training goes in rounds (stochastic expectation-maximisation):

1. Fit the tracks with the current likelihoods. Those are what the algorithm "learnt" gives: the
   network's or, while a sensor has no network, those of its simpler model.
2. Draw random impacts for each hit, from its likelihood times the other planes' prediction.
3. Train the network on those impacts as if they were the truth.

`Trainer` does 2 and 3. This module runs the rounds, sets the learning rates and picks the result.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from trackfit.common.threads import map_in_threads
from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.estimators.batch import TrackBatch

from .trainer import Trainer

# A round consists of steps of gradient descent. With half as many steps over all rounds, the errors
# of the fitted tracks are up to 2% larger.
ROUNDS = 14
# The limit on the steps in a round. With n types of sensor, each type's limit is this / √n.
# `Trainer` doubles the limit if the planes of a type differ, and takes fewer steps if hits are few.
_STEPS = 130
# The first round takes this many times the steps of a later one. Later rounds draw their impacts
# with its network, and so inherit its errors.
_FIRST_ROUND = 3
# Over all rounds, the learning rate falls as cos² from _FIRST_RATE to _LAST_SHARE * _FIRST_RATE.
_FIRST_RATE, _LAST_SHARE = 0.018, 0.03


def _train_one_round(trainer: Trainer, batch: TrackBatch, number: int) -> Array:
    """Train one network for round `number`, counted from 0, and return its weights."""
    steps = trainer.steps * _FIRST_ROUND if number == 0 else trainer.steps
    start = number / ROUNDS
    progress = np.linspace(start, start + 1 / ROUNDS, steps, endpoint=False)
    remaining = np.cos(np.pi / 2 * progress) ** 2  # 1 at the start of training, 0 at its end
    return trainer.train(batch, _FIRST_RATE * (_LAST_SHARE + (1 - _LAST_SHARE) * remaining))


def learn(
    detector: Detector,
    names: list[str],
    training: TrackBatch,
    held_back: TrackBatch,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Detector:
    """Train the networks, and return the detector with those of the best round.

    Hits are either clusters of strip signals or ready-made positions. For positions, `detector`
    arrives with networks that give each hit a single Gaussian, and is returned unchanged if no
    round beats it. For signals, the best round is always taken.

    Args:
        detector: The detector with the sensor models to start from.
        names: The types of sensor that get a network.
        training: The tracks to train on.
        held_back: Other tracks, not trained on. The best round has the highest `score` on them.
        rng: The source of random numbers.
        advance: Called with 1 after each round, to report progress.
    """

    def score(trial: Detector) -> float:
        """The summed log-likelihood of the held-back hits, each at the other planes' prediction."""
        batch = held_back.with_sensors(trial)
        return float(batch.scores(batch.hits.mixtures("learnt")).sum())

    training, steps = training.with_sensors(detector), round(_STEPS / len(names) ** 0.5)
    generators = rng.spawn(len(names))  # one each, as the types train in parallel threads
    trainers = [Trainer(n, training, steps, g) for n, g in zip(names, generators, strict=True)]
    best = detector
    best_score = score(detector) if training.hits.form == "positions" else -np.inf
    for number in range(ROUNDS):
        training = training.with_sensors(detector)  # the same tracks, with the latest networks
        training.mean("learnt")  # fits the tracks and caches the fit, for all threads to share
        weights = map_in_threads(partial(_train_one_round, batch=training, number=number), trainers)
        for trainer, new_weights in zip(trainers, weights, strict=True):
            detector = trainer.stored(detector, new_weights)  # a copy with the new network
        if (round_score := score(detector)) > best_score:
            best, best_score = detector, round_score
        advance(1)
    return best
