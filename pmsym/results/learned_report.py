"""The report of a learned map, in words: the verdict, and then what it rests on."""

from collections.abc import Sequence

from pmsym.results.report import check_sentence, forecast_sentence, set_report
from pmsym.results.table import Text, decimals, summary_rows
from pmsym.results.verdict import Report, learned_verdict

_WORDS = {
    "chaotic": "Chaotic",
    "not chaotic": "Not chaotic",
    "cannot tell": "The data cannot tell whether the series is chaotic",
}


def summarise_learned(report: Report, noun: str, notes: Sequence[str]) -> Text:
    """The summary of a learned map, from the output of `Result.to_dict`."""
    sentences = _shape, _noises, forecast_sentence, _baseline, check_sentence
    findings = [sentence(report, noun) for sentence in sentences]
    return set_report(
        report, _opening(report), [("", summary_rows(report["parameters"]))], findings, notes
    )


def _interval(summary: Report) -> str:
    places = decimals((summary["upper"] - summary["lower"]) / 4 or 1.0)
    median, lower, upper = (f"{summary[key]:z.{places}f}" for key in ("median", "lower", "upper"))
    return f"{median} (95%: {lower} to {upper})"


def _opening(report: Report) -> str:
    verdict, derived = report["learned"]["verdict"], report["derived"]
    reason = learned_verdict(report)[1] if verdict == "cannot tell" else None
    p_chaotic = derived["chaotic"]
    probability = (
        "over 0.99"
        if p_chaotic > 0.99
        else "under 0.01"
        if p_chaotic < 0.01
        else f"{p_chaotic:.2f}"
    )
    text = _WORDS[verdict]
    text += f", since {reason}. Under the model the " if reason else ": the "
    text += f"probability of chaos is {probability}. The Lyapunov exponent is "
    text += f"{_interval(derived['lyapunov'])} nats a step"
    if "lyapunov_per_time" in derived:
        unit = report["data"]["unit"]
        per_time = _interval(derived["lyapunov_per_time"])
        text += (
            f", which is one {unit}"
            if report["data"]["step"] == 1
            else f", or {per_time} per {unit}"
        )
    codes = {notice["code"] for notice in report["warnings"]}
    if "not-converged" in codes and "converged" not in text:
        return f"{text}. The chains have not converged, so these figures are rough."
    if "baseline-ties" in codes:
        return f"{text}. Read the warnings below first."
    return f"{text}."


def _shape(report: Report, noun: str) -> str:
    """Each input's inclusion probability, and the probability that the map is nonlinear."""
    learned = report["learned"]
    listed = {name: f"{name} ({entry['matters']:.2f})" for name, entry in learned["inputs"].items()}
    likely = [name for name, entry in learned["inputs"].items() if entry["matters"] > 0.5]
    text = f"What matters, with its probability: {', '.join(map(listed.pop, likely)) or 'nothing'}"
    if listed:
        text += f"; less likely {', '.join(listed.values())}"
    if (curved := learned["curved"]) > 0.5:
        return f"{text}. The map is curved, with probability {curved:.2f}."
    return f"{text}. A line is enough, with probability {1 - curved:.2f}."


def _noises(report: Report, noun: str) -> str:
    noises, reading = report["learned"]["noises"], report["learned"]["reading"]
    dynamic, observation = (
        f"{noises[k]:.{1 if noises[k] < 0.095 else 0}%}" for k in ("dynamic", "reading")
    )
    scale = "" if reading == "normal" else " in logarithms"
    return (
        f"Noise, as a share of the series' sd{scale}: about {dynamic} in each step, and "
        f"{observation} in each {reading} reading."
    )


def _baseline(report: Report, noun: str) -> str:
    name, lead, winner, n = (report["baseline"][key] for key in ("name", "lead", "winner", "n"))
    standing = {"map": "better than", "baseline": "WORSE than", "neither": "about as well as"}
    return (
        f"Baseline: on {n} {noun} that it was not shown, the map does {standing[winner]} models "
        f"with no nonlinear dynamics, of which {name} is the best ({lead / n:+.2f} nats a datum)."
    )
