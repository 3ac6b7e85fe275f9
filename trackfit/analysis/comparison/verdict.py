"""The verdict of `trackfit compare`: which fit method wins, by how much, and what looks wrong.

A method's name starts with its estimator. `ls` (least squares) and `robust` (least squares that
gives outliers less weight) are the conventional fits. `ml` and `mean` use the likelihood of the
hits: `ml` finds the likeliest track, and `mean` averages all tracks, weighted by their likelihood.

Methods are ranked by the 68% width of their errors: half the interval that holds 68% of them. A
method's gain is the width (or RMS) of another method, the baseline, divided by its own, so above 1
is better. The basis of the ranking is the first of these that is available:

- "truth": the fitted minus the true values of one track parameter, called the subject.
- "estimates": the subject's errors, estimated without true values (see `without_truth.py`).
- "residuals": the unbiased residuals, each a hit's position minus what the other hits predict.
  There is no subject. A residual includes the hit's own error, so it understates a gain.
"""

from trackfit.io.tracks_reader import estimator_of

from .honesty import Honesty, judge_errors
from .ranking import (
    MEASURES,
    MIN_TRACKS,
    SMALLEST_GAIN,
    Figures,
    Ranking,
    is_clear_gain,
    is_clear_loss,
    main_parameter,
    mean_gain,
    mean_of,
    measured,
)
from .scan import CONVENTIONAL
from .units import percent, quantity, with_error

# A smaller gain is called little. Errors fall as 1/√planes, so 32% more planes (1.15² = 1.32) would
# give as much, and are often easier to get.
LITTLE_GAIN = 1.15
# The text blames multiple scattering if it makes at least this share of the conventional fit's
# variance. A smaller share is enough if the gain is little, and so needs an explanation.
SCATTERING_SHARE = 0.5
SCATTERING_SHARE_IF_LITTLE_GAIN = 0.25

_KEYS = (
    *("method", "parameter", "basis", "subject"),
    *("gain_rms", "gain_width68", "conventional_gain_rms", "conventional_gain_width68"),
    *("coverage", "honest"),
)


def judge(summary: Figures) -> Figures:
    """The "verdict" entry for the dictionary of results that `summary.py` builds.

    Returns:
        A dictionary with these keys. All but `text` are None if there is no winner.

        text: The verdict in words.
        method: The winner.
        basis, subject: What the ranking goes by, as described at the top of this file.
        parameter: The subject if the basis is "truth", or else None.
        gain_rms, gain_width68: The winner's gains over the best `ls` method. They come from the
            true errors, or else from the residuals, even if the basis is "estimates".
        conventional_gain_rms, conventional_gain_width68: Its gains over the best conventional fit.
        coverage: The share of its true errors, or else of its residuals, that lie within the
            stated error, which is the σ that the fit itself reports.
        honest: Whether the stated errors are the right size, and no note (a stored warning) doubts
            the model, that is, says that the detector file may not describe the data.
    """
    ranking = Ranking(summary["methods"])
    # Warnings from earlier commands, such as `fit`, are not repeated in the text.
    compare_notes = [note["text"] for note in summary["notes"] if note["stage"] == "compare"]
    verdict: Figures = dict.fromkeys(_KEYS)
    if (winner := ranking.winner) is None:
        return verdict | {"text": " ".join([_nothing_to_judge(summary), *compare_notes])}

    score = ranking.scores[winner]
    parameter = ranking.subject if ranking.basis == "truth" else None
    figures = measured(summary["methods"][winner], parameter)
    coverage = mean_of(figures, "coverage")
    verdict.update(method=winner, parameter=parameter, coverage=coverage)
    verdict.update(basis=ranking.basis, subject=ranking.subject)
    for measure in MEASURES:
        verdict[f"gain_{measure}"] = mean_gain(figures, f"gain_{measure}")
        verdict[f"conventional_gain_{measure}"] = score.gains.get(measure)

    sentences = [_outcome(ranking, winner)]
    model_is_doubted = any(note["doubts_model"] for note in summary["notes"])
    if coverage is None:
        sentences.append("The file holds no stated errors to check.")
    else:
        # Residuals are often not Gaussian, so their pulls (residual / stated σ) are checked too.
        pull_rms = None if parameter else mean_of(figures, "pull_rms")
        honesty = judge_errors(coverage, score.tracks, pull_rms)
        verdict["honest"] = honesty.is_honest and not model_is_doubted
        sentences.append(_on_errors(winner, honesty, coverage, bool(parameter), model_is_doubted))
    # A wrong model is the first thing to mend, so any other explanation would mislead.
    if not model_is_doubted:
        sentences += [_on_scattering(summary, ranking, winner), _advice(summary, ranking, verdict)]
    sentences += compare_notes
    if ranking.basis == "residuals":
        reason = summary["estimates_withheld"]  # why no errors were estimated without truth
        sentences.append(f"The errors of the tracks themselves are withheld: {reason}.")
    return verdict | {"text": " ".join(filter(None, sentences))}


def _outcome(ranking: Ranking, winner: str) -> str:
    """The first sentence: who wins, on what, and by how much."""
    metric = f"the error of {ranking.subject}" if ranking.subject else "the mean unbiased residual"
    if ranking.basis == "estimates" and ranking.subject:
        width = quantity(ranking.scores[winner].width, ranking.subject)
        metric += f" (68% width, found without truth: {width})"
    if estimator_of(winner) in CONVENTIONAL:
        return _conventional_wins(ranking, winner, metric)

    gains = ranking.scores[winner].gains
    if "width68" not in gains:
        return f"{winner} is best on {metric}. There is no least-squares fit to measure it against."
    opening = f"{winner} wins"
    # Residuals understate a gain, so they cannot show that it is little.
    if ranking.subject and gains["width68"]["value"] < LITTLE_GAIN:
        opening += ", with little gain"
    has_robust = "robust" in map(estimator_of, ranking.scores)
    baseline = "conventional fit" if has_robust else "least squares"
    return f"{opening}: on {metric}, it beats the best {baseline} by a factor of {_listed(gains)}."


def _conventional_wins(ranking: Ranking, winner: str, metric: str) -> str:
    """The first sentence if a conventional fit wins. `metric` says in words what was compared.

    It quotes the gain of the rival: the best `ml` or `mean` method, or else the best other method
    that is not conventional. A gain or loss is clear if it is both large enough to matter and
    statistically significant.
    """
    is_least_squares = estimator_of(winner) == "ls"
    gains = ranking.scores[ranking.rival].gains if ranking.rival else {}
    if "width68" not in gains:
        kind = "least squares" if is_least_squares else "conventional fit"
        return f"{winner} is the best {kind} on {metric}, and has no other rival here."
    name = f"Least squares ({winner})" if is_least_squares else f"The conventional fit ({winner})"
    if is_clear_loss(gains["width68"]):
        opening = f"{name} wins"
    elif gains["width68"]["value"] < SMALLEST_GAIN:
        # Residuals understate a gain, so they cannot rule one out.
        finding = "There is no gain" if ranking.subject else "The residuals show no gain"
        opening = f"{finding}. {name} is not clearly beaten"
    else:
        opening = f"{name} is not clearly beaten"
    return f"{opening}: on {metric}, the factor of {ranking.rival} over it is {_listed(gains)}."


def _listed(gains: dict[str, Figures]) -> str:
    """Such as "1.61 ± 0.02 in 68% width and 1.35 ± 0.01 in RMS"."""
    return " and ".join(f"{with_error(gain)} in {MEASURES[m]}" for m, gain in gains.items())


def _on_errors(
    method: str, honesty: Honesty, coverage: float, with_truth: bool, model_is_doubted: bool
) -> str:
    """The sentence on whether the method's stated errors are the right size."""
    covers = f"1σ covers {percent(coverage)}"
    if not with_truth:
        covers += " of the residuals"
    if honesty.is_honest and model_is_doubted:
        return (
            f"The errors of {method} cannot be vouched for: {covers}, but a warning says that the "
            "detector file does not describe the data."
        )
    # This applies only to residuals: the stated σ matches their RMS, but does not cover 68%.
    if honesty is Honesty.RIGHT_IN_RMS:
        return f"The errors of {method} are {honesty.value}: {covers}, which are not Gaussian."
    return f"The errors of {method} are {honesty.value}: {covers} (ideal: 68.3%)."


def _on_scattering(summary: Figures, ranking: Ranking, winner: str) -> str:
    """A sentence if multiple scattering makes much of the conventional fit's error, or else "".

    A parameter's scattering limit is the RMS error that would remain if the hits were exact, so no
    better use of the hits can remove it.
    """
    limits, gain = summary["scattering_limit"], ranking.scores[winner].gains.get("width68")
    name = ranking.subject or main_parameter(list(limits))
    if not (gain and name and limits.get(name)):
        return ""
    baseline = summary["methods"][gain["baseline"]]
    # The baseline's RMS error: the true one, or else the estimated one, or else the stated one.
    found = baseline["parameters"].get(name, {}).get("rms") or baseline["estimated_errors"][name]
    total, verb = (found, "has") if found else (baseline["stated_errors"][name], "states")
    share = SCATTERING_SHARE_IF_LITTLE_GAIN if gain["value"] < LITTLE_GAIN else SCATTERING_SHARE
    if not total or limits[name] ** 2 < share * total**2:
        return ""
    text = (
        f"Scattering eats the gain: even perfect hits would leave {name} an RMS error of "
        f"{quantity(limits[name], name)}"
    )
    # A stated error may lie below the limit, as it leaves out the rare large scattering angles
    # before the first plane. Quoting it would then contradict the sentence.
    if total >= limits[name]:
        text += f", and {gain['baseline']} {verb} {quantity(total, name)}"
    return f"{text}."


def _advice(summary: Figures, ranking: Ranking, verdict: Figures) -> str:
    """Suggest `trackfit calibrate` if it was not run and the likelihood seems wrong."""
    method = ranking.rival or verdict["method"]
    if summary["calibrated"] or estimator_of(method) not in ("ml", "mean"):
        return ""
    if ranking.basis == "residuals" and "`trackfit calibrate`" in summary["estimates_withheld"]:
        return ""  # the verdict ends with that advice
    if summary["methods"][method]["algorithm"] in ("learnt", None):
        return ""  # the likelihood was already learnt from data, or the file does not name it
    gain = ranking.scores[method].gains.get("width68")
    # Scattering can take a gain away, but only a wrong likelihood can turn it into a loss.
    no_gain_without_cause = gain and not is_clear_gain(gain) and not summary["scattering_limit"]
    if verdict["honest"] is False or is_clear_loss(gain) or no_gain_without_cause:
        return "The sensor's model may be off: `trackfit calibrate` learns one from these tracks."
    return ""


def _nothing_to_judge(summary: Figures) -> str:
    """The sentence on why no winner can be named."""
    methods = list(summary["methods"].values())
    fitted = max(method["fitted"] for method in methods)
    if not summary["tracks"]:
        return "The file holds no tracks."
    if not fitted:
        causes = methods[0]["failures"]
        return f"No track was fitted. The commonest cause: {max(causes, key=causes.get)}."
    if fitted < MIN_TRACKS:
        return f"Too few fitted tracks to name a winner: {fitted}, and it takes {MIN_TRACKS}."
    return "There is too little truth, and too few unbiased residuals, to judge the methods by."
