"""Teaching each sensor type's network from tracks, by stochastic expectation-maximisation.

Each round fits the tracks with the likelihoods so far, draws impacts for every hit from that fit,
and trains the network on those as if they were the truth.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from trackfit.common.threads import map_in_threads
from trackfit.common.types import Array
from trackfit.detector import Detector
from trackfit.estimators.batch import TrackBatch

from .trainer import Trainer

# With half as many steps in all, tracks are up to 2% wider.
ROUNDS = 14
_STEPS = 130  # in a round, at most. Several types of sensor each get this over √types.
_FIRST_ROUND = 3  # times as long as the others, since they build on what it gets wrong
# The learning rate falls from the first value, along a cosine, to this share of it.
_FIRST_RATE, _LAST_SHARE = 0.018, 0.03


def _train_one_round(trainer: Trainer, batch: TrackBatch, number: int) -> Array:
    """The weights of a network after the round of this number."""
    steps = trainer.steps * _FIRST_ROUND if number == 0 else trainer.steps
    start = number / ROUNDS
    progress = np.linspace(start, start + 1 / ROUNDS, steps, endpoint=False)
    fall = np.cos(np.pi / 2 * progress) ** 2
    return trainer.train(batch, _FIRST_RATE * (_LAST_SHARE + (1 - _LAST_SHARE) * fall))


def learn(
    detector: Detector,
    names: list[str],
    training: TrackBatch,
    held_back: TrackBatch,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Detector:
    """Give these sensors a learnt likelihood: that of the round that does best on `held_back`.

    Hits that are positions start with a network that gives plain Gaussians. They keep it if no
    round does better.
    """

    def score(trial: Detector) -> float:
        check = held_back.with_sensors(trial)
        return float(check.scores(check.hits.mixtures("learnt")).sum())

    training, steps = training.with_sensors(detector), round(_STEPS / len(names) ** 0.5)
    generators = rng.spawn(len(names))  # one each, as the types are trained side by side
    trainers = [Trainer(n, training, steps, g) for n, g in zip(names, generators, strict=True)]
    best = detector
    best_score = score(detector) if training.hits.form == "positions" else -np.inf
    for number in range(ROUNDS):
        training = training.with_sensors(detector)
        training.mean("learnt")  # fitted here, so that the threads share the result
        weights = map_in_threads(partial(_train_one_round, batch=training, number=number), trainers)
        for trainer, own in zip(trainers, weights, strict=True):
            detector = trainer.stored(detector, own)
        if (found := score(detector)) > best_score:
            best, best_score = detector, found
        advance(1)
    return best
