"""The report of a learned map, in words: the verdict, and then what it rests on."""

from collections.abc import Sequence

from pmsym._common import in_words
from pmsym.analysis.forecasts import OUTLOOK
from pmsym.analysis.seasons import TREND
from pmsym.results import links_report
from pmsym.results.report import check_sentence, forecast_sentence, set_report, time_unit
from pmsym.results.table import Text, estimate_text, summary_rows
from pmsym.results.verdict import Report, learned_verdict

_WORDS = {
    "chaotic": "Chaotic",
    "not chaotic": "Not chaotic",
    "cannot tell": "The data cannot tell whether the series is chaotic",
}
#: An input's effect is stated if it matters with at least this probability.
_WORTH_STATING = 0.5


def summarise_learned(report: Report, noun: str, notes: Sequence[str]) -> Text:
    """The summary of a learned map, from the output of `Result.to_dict`."""
    learned, opening = report["learned"], _opening(report)
    findings = _sampling(report)
    if "links" in learned:
        opening += f" {links_report.headline(report)}"
        findings += links_report.sentences(report)
    for name, variable in _variables(report).items():
        subject = f"`{name}`" if name else "the series"
        shape, noises = _shape(variable, "waveform" in learned), _noises(variable, learned)
        if "links" in learned:
            findings += [f"The map of {subject}. {shape} {noises}", *_effects(variable, subject)]
        else:
            findings += [shape, *_effects(variable, subject), noises]
    findings += [forecast_sentence(report, noun), *made_up_futures(report, OUTLOOK)]
    findings += [_baseline(report, noun), check_sentence(report, noun)]
    rows = summary_rows(report["parameters"])
    return set_report(report, opening, [("", rows)], findings, notes)


def _variables(report: Report) -> Report:
    """The findings on each variable's map, by its name if it has one."""
    learned = report.get("learned", {"inputs": {}})
    return learned.get("variables") or {report["data"]["column"]: learned}


def _exponent(report: Report, key: str) -> str:
    return estimate_text(*(report["derived"][key][end] for end in ("median", "lower", "upper")))


def _opening(report: Report) -> str:
    learned, derived = report["learned"], report["derived"]
    reason = learned_verdict(report)[1] if learned["verdict"] == "cannot tell" else None
    p_chaotic = derived["chaotic"]
    probability = f"{p_chaotic:.2f}"
    if not 0.01 <= p_chaotic <= 0.99:
        probability = "over 0.99" if p_chaotic > 0.99 else "under 0.01"
    text = _WORDS[learned["verdict"]]
    text += f", since {reason}. Under the model the " if reason else ": the "
    text += f"probability of chaos is {probability}"
    if not learned.get("comes_back", True) and derived["lyapunov"]["upper"] > 0:
        text += ", as the series does not come back to where it has been"
    text += ". The Lyapunov exponent is "
    if "waveform" in learned:
        text += f"{_exponent(report, 'lyapunov_per_cycle')} nats a cycle"
    else:
        text += f"{_exponent(report, 'lyapunov')} nats a step"
    unit = time_unit(report)
    if "lyapunov_per_time" not in derived:
        text += f", or {_exponent(report, 'lyapunov')} per sample" if "waveform" in learned else ""
    elif report["data"]["step"] == 1 and "waveform" not in learned:
        text += f", which is one {unit}"
    else:
        text += f", or {_exponent(report, 'lyapunov_per_time')} per {unit}"
    codes = {notice["code"] for notice in report["warnings"]}
    if (imprecise := learned.get("imprecise")) and "converged" not in text:
        return f"{text}. The chains have not converged for {in_words(imprecise, 'or')}."
    if "not-converged" in codes and "converged" not in text:
        return f"{text}. The chains have not converged, so these figures are rough."
    if "baseline-ties" in codes:
        return f"{text}. Read the warnings below first."
    return f"{text}."


def _sampling(report: Report) -> list[str]:
    """How the series was taken, if as a waveform or with a season."""
    learned = report["learned"]
    if period := learned.get("season"):
        return [
            f"Season: the map may read the place in a cycle of {period:.5g} steps, and so may the "
            "baselines. To change that, give --season."
        ]
    if not (waveform := learned.get("waveform")):
        return []
    stride, lags, cycle = (waveform[key] for key in ("stride", "lags", "cycle"))
    used = stride * waveform["steps"]
    text = f"Waveform: a cycle has about {cycle:,.{int(cycle < 100)}f} samples. "
    text += (
        f"Each step of the map is the mean of {stride:,}"
        if stride > 1
        else "Each is a step of the map"
    )
    text += f", and it reads {lags} lags, which span {lags * stride / cycle:.1f} cycles."
    if waveform["samples"] - used >= stride:
        text += (
            f" Only the last {used:,} samples were fitted, which are {used / cycle:,.0f} cycles."
        )
    return [f"{text} To choose, give --thin and --map learned:LAGS."]


def _shape(learned: Report, is_waveform: bool) -> str:
    """Each input's inclusion probability, and the probability that the map is nonlinear."""
    curved = learned["curved"]
    shape = f"A line is enough, with probability {1 - curved:.2f}."
    if curved > 0.5:
        shape = f"The map is curved, with probability {curved:.2f}."
    for kind in ("cusp", "jump"):
        if learned.get(kind, 0.0) > 0.5:
            shape += f" It has a {kind}, with probability {learned[kind]:.2f}."
    if is_waveform:  # Its lags stand in for each other.
        return shape
    # The other variables' lags are told of as links.
    inputs = {name: entry for name, entry in learned["inputs"].items() if "cause" not in entry}
    listed = {name: f"{name} ({entry['matters']:.2f})" for name, entry in inputs.items()}
    likely = [name for name, entry in inputs.items() if entry["matters"] > 0.5]
    besides = " besides the links" if len(inputs) < len(learned["inputs"]) else ""
    text = f"What matters{besides}, with its probability: "
    text += ", ".join(map(listed.pop, likely)) or "nothing"
    if listed:
        text += f"; less likely {', '.join(listed.values())}"
    return f"{text}. {shape}"


def _effects(learned: Report, subject: str) -> list[str]:
    """The effect of each covariate and of any trend, and which step each was taken from."""
    sentences = []
    for name, entry in learned["inputs"].items():
        is_trend = name == TREND and "delay" not in entry
        if "effect" not in entry or (is_trend and entry["matters"] < _WORTH_STATING):
            continue
        size = estimate_text(entry["effect"], entry["lower"], entry["upper"])
        if is_trend:
            sentences.append(f"Trend: given its past, each step adds {size} to {subject}.")
            continue
        delay = entry["delay"]
        step = {0: "the same step", 1: "the step before"}.get(delay, f"{delay} steps before")
        text = f"Effect of `{name}`, taken from {step}: one more unit of it changes {subject} "
        text += f"by {size} on average"
        text += ", but the sign changes with the state." if entry["changes_sign"] else "."
        if not delay and entry["known_future"] is not None:
            text += (
                " An association within a step is not a cause: either may move the other, or a "
                f"third thing both. For the step before, give --covariate {name}:1."
            )
        sentences.append(text)
    return sentences


def made_up_futures(report: Report, steps: int) -> list[str]:
    """A sentence for each covariate whose future a forecast of so many steps has to make up."""
    sentences = []
    for name, entry in next(iter(_variables(report).values()))["inputs"].items():
        if (known := entry.get("known_future")) is not None and known < steps:
            reach = f" beyond step {known}" if known else ""
            sentences.append(
                f"The future of `{name}` is not known{reach}, so the forecast makes it up by "
                "replaying its past."
            )
    return sentences


def _noises(variable: Report, learned: Report) -> str:
    noises, reading = variable["noises"], variable["reading"]
    dynamic, observation = (
        f"{noises[k]:.{1 if noises[k] < 0.095 else 0}%}" for k in ("dynamic", "reading")
    )
    scale = "" if reading == "normal" else " in logarithms"
    thinned = learned.get("waveform", {}).get("stride", 1) > 1
    datum = "mean, with what the map cannot resolve" if thinned else f"{reading} reading"
    return (
        f"Noise, as a share of the series' sd{scale}: about {dynamic} in each step, and "
        f"{observation} in each {datum}."
    )


def _baseline(report: Report, noun: str) -> str:
    if "baseline" not in report:
        return "Baseline: none, since some variable has too few data in the first two thirds."
    name, lead, winner, n = (report["baseline"][key] for key in ("name", "lead", "winner", "n"))
    standing = {"map": "better than", "baseline": "WORSE than", "neither": "about as well as"}
    noun = "steps" if "waveform" in report["learned"] else noun
    return (
        f"Baseline: on {n} {noun} that it was not shown, the map does {standing[winner]} models "
        f"with no nonlinear dynamics, of which {name} is the best ({lead / n:+.2f} nats a datum)."
    )
