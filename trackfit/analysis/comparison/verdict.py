"""The answer in words: which method wins, by how much, and what is wrong with the run."""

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

LITTLE_GAIN = 1.15  # the 32% more planes that would give as much are often easier to get
# Scattering is blamed if it makes this share of the conventional fit's variance.
SCATTERING_SHARE = 0.5
SCATTERING_SHARE_IF_LITTLE_GAIN = 0.25

_KEYS = (
    *("method", "parameter", "basis", "subject"),
    *("gain_rms", "gain_width68", "conventional_gain_rms", "conventional_gain_width68"),
    *("coverage", "honest"),
)


def judge(summary: Figures) -> Figures:
    """The `verdict` of a summary: its figures, and its text."""
    ranking = Ranking(summary["methods"])
    own_notes = [note["text"] for note in summary["notes"] if note["stage"] == "compare"]
    verdict: Figures = dict.fromkeys(_KEYS)
    if (winner := ranking.winner) is None:
        return verdict | {"text": " ".join([_nothing_to_judge(summary), *own_notes])}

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
        pull_rms = None if parameter else mean_of(figures, "pull_rms")
        honesty = judge_errors(coverage, score.tracks, pull_rms)
        verdict["honest"] = honesty.is_honest and not model_is_doubted
        sentences.append(_on_errors(winner, honesty, coverage, bool(parameter), model_is_doubted))
    # A wrong model is the first thing to mend, so any other explanation would mislead.
    if not model_is_doubted:
        sentences += [_on_scattering(summary, ranking, winner), _advice(summary, ranking, verdict)]
    sentences += own_notes
    if ranking.basis == "residuals":
        reason = summary["estimates_withheld"]
        sentences.append(f"The errors of the tracks themselves are withheld: {reason}.")
    return verdict | {"text": " ".join(filter(None, sentences))}


def _outcome(ranking: Ranking, winner: str) -> str:
    """The first sentence: who wins, on what, and by how much."""
    subject = f"the error of {ranking.subject}" if ranking.subject else "the mean unbiased residual"
    if ranking.basis == "estimates" and ranking.subject:
        width = quantity(ranking.scores[winner].width, ranking.subject)
        subject += f" (68% width, found without truth: {width})"
    if estimator_of(winner) in CONVENTIONAL:
        return _conventional_wins(ranking, winner, subject)

    gains = ranking.scores[winner].gains
    if "width68" not in gains:
        return (
            f"{winner} is best on {subject}. There is no least-squares fit to measure it against."
        )
    opening = f"{winner} wins"
    # Residuals understate a gain, so they cannot show that it is little.
    if ranking.subject and gains["width68"]["value"] < LITTLE_GAIN:
        opening += ", with little gain"
    has_robust = "robust" in map(estimator_of, ranking.scores)
    baseline = "conventional fit" if has_robust else "least squares"
    return f"{opening}: on {subject}, it beats the best {baseline} by a factor of {_listed(gains)}."


def _conventional_wins(ranking: Ranking, winner: str, subject: str) -> str:
    is_least_squares = estimator_of(winner) == "ls"
    gains = ranking.scores[ranking.rival].gains if ranking.rival else {}
    if "width68" not in gains:
        kind = "least squares" if is_least_squares else "conventional fit"
        return f"{winner} is the best {kind} on {subject}, and has no other rival here."
    name = f"Least squares ({winner})" if is_least_squares else f"The conventional fit ({winner})"
    if is_clear_loss(gains["width68"]):
        opening = f"{name} wins"
    elif gains["width68"]["value"] < SMALLEST_GAIN:
        # Residuals understate a gain, so they cannot rule one out.
        finding = "There is no gain" if ranking.subject else "The residuals show no gain"
        opening = f"{finding}. {name} is not clearly beaten"
    else:
        opening = f"{name} is not clearly beaten"
    return f"{opening}: on {subject}, the factor of {ranking.rival} over it is {_listed(gains)}."


def _listed(gains: dict[str, Figures]) -> str:
    """Such as "1.61 ± 0.02 in 68% width and 1.35 ± 0.01 in RMS"."""
    return " and ".join(f"{with_error(gain)} in {MEASURES[m]}" for m, gain in gains.items())


def _on_errors(
    method: str, honesty: Honesty, coverage: float, with_truth: bool, model_is_doubted: bool
) -> str:
    covers = f"1σ covers {percent(coverage)}"
    if not with_truth:
        covers += " of the residuals"
    if honesty.is_honest and model_is_doubted:
        return (
            f"The errors of {method} cannot be vouched for: {covers}, but a warning says that the "
            "detector file does not describe the data."
        )
    if honesty is Honesty.RIGHT_IN_RMS:
        return f"The errors of {method} are {honesty.value}: {covers}, which are not Gaussian."
    return f"The errors of {method} are {honesty.value}: {covers} (ideal: 68.3%)."


def _on_scattering(summary: Figures, ranking: Ranking, winner: str) -> str:
    """Say so if scattering makes much of the conventional fit's error, which no hit can mend."""
    limits, gain = summary["scattering_limit"], ranking.scores[winner].gains.get("width68")
    name = ranking.subject or main_parameter(list(limits))
    if not (gain and name and limits.get(name)):
        return ""
    baseline = summary["methods"][gain["baseline"]]
    found = baseline["parameters"].get(name, {}).get("rms") or baseline["estimated_errors"][name]
    total, verb = (found, "has") if found else (baseline["stated_errors"][name], "states")
    share = SCATTERING_SHARE_IF_LITTLE_GAIN if gain["value"] < LITTLE_GAIN else SCATTERING_SHARE
    if not total or limits[name] ** 2 < share * total**2:
        return ""
    text = (
        f"Scattering eats the gain: even perfect hits would leave {name} an RMS error of "
        f"{quantity(limits[name], name)}"
    )
    # Stated errors hold only the core of the kinks, and may lie below the limit.
    if total >= limits[name]:
        text += f", and {gain['baseline']} {verb} {quantity(total, name)}"
    return f"{text}."


def _advice(summary: Figures, ranking: Ranking, verdict: Figures) -> str:
    """Suggest a calibration if there was none, and the likelihood shows a sign of being wrong."""
    method = ranking.rival or verdict["method"]
    if summary["calibrated"] or estimator_of(method) not in ("ml", "mean"):
        return ""
    if ranking.basis == "residuals" and "`trackfit calibrate`" in summary["estimates_withheld"]:
        return ""  # the verdict ends with that advice
    if summary["methods"][method]["algorithm"] in ("learnt", None):
        return ""
    gain = ranking.scores[method].gains.get("width68")
    # Scattering can take a gain away, but only a wrong likelihood can turn it into a loss.
    no_gain_without_cause = gain and not is_clear_gain(gain) and not summary["scattering_limit"]
    if verdict["honest"] is False or is_clear_loss(gain) or no_gain_without_cause:
        return "The sensor's model may be off: `trackfit calibrate` learns one from these tracks."
    return ""


def _nothing_to_judge(summary: Figures) -> str:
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
