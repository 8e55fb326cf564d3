"""What a report supports: whether anything may be quoted, and if not, what to try next."""

from collections.abc import Mapping
from typing import Any

from pmsym.results.table import decimals

#: What `Result.to_dict` gives.
Report = Mapping[str, Any]
#: The posterior probability that a verdict of chaotic, or of not chaotic, must exceed.
DECISIVE = 0.9
#: The warnings under which a report has no finding, each with its reason; the gravest first.
_VOIDING = {
    "labels-swapped": "the labels look exchanged",
    "outlier": "the verdict hangs on data that the model cannot explain",
    "baseline-wins": "a model with no nonlinear dynamics does better",
    "misfit": "the model does not fit the data",
}
TRY_LEARNING = "Try --map learned (map=pmsym.LearnedMap()), which assumes no shape."


def robust_leads(report: Report) -> bool:
    """Whether the robust posterior, which allows for faults, is the one to quote."""
    robust = report.get("robust")
    return bool(robust and ("series" in report or robust["evidence_against_perfect"] > 1))


def voided_by(report: Report) -> str | None:
    """The code of the gravest warning that invalidates conclusions on the dynamics, if any."""
    codes = {notice["code"] for notice in report["warnings"]}
    if not report.get("outliers", {}).get("verdict_changes"):
        codes.discard("outlier")
    return next((code for code in _VOIDING if code in codes), None)


def verdict(report: Report) -> str:
    """Sum up a fit's `derived` and `baseline` in a word or two."""
    if report["baseline"]["winner"] != "map" or not report.get("derived"):
        return "not shown"
    p_chaotic = report["derived"]["chaotic"]
    return (
        "chaotic"
        if p_chaotic > DECISIVE
        else "not chaotic"
        if p_chaotic < 1 - DECISIVE
        else "undecided"
    )


def learned_verdict(report: Report) -> tuple[str, str | None]:
    """A learned map's verdict on chaos, with any reason that overrules the probability.

    The verdict is "chaotic", "not chaotic" or "cannot tell".
    """
    p_chaotic = report["derived"]["chaotic"]
    codes = {notice["code"] for notice in report["warnings"]}
    if 1 - DECISIVE <= p_chaotic <= DECISIVE:
        return "cannot tell", None
    if "misfit" in codes:
        return "cannot tell", _VOIDING["misfit"]
    # A file of format 3 does not say which figure has not converged.
    figure = "the probability of chaos"
    if "not-converged" in codes and figure in report["learned"].get("imprecise", [figure]):
        return "cannot tell", "the chains have not converged"
    if p_chaotic > DECISIVE and "baseline-wins" in codes:
        return "cannot tell", _VOIDING["baseline-wins"]
    if p_chaotic > DECISIVE and "stuck" in codes:
        return "cannot tell", "the series stands still for long"
    if p_chaotic < DECISIVE and "finely-sampled" in codes:
        return "cannot tell", "the steps are too short"
    if any(abs(p_chain - p_chaotic) > 0.2 for p_chain in report["learned"]["chaotic_by_chain"]):
        return "cannot tell", "the sampler's chains disagree"
    return "chaotic" if p_chaotic > DECISIVE else "not chaotic", None


def chaos_text(report: Report) -> str:
    """The verdict on chaos, as a clause."""
    if verdict(report) == "not shown":
        return "the data do not show these dynamics"
    derived = report["derived"]
    exponent = f"its exponent is {figure_text(derived['lyapunov'])}"
    return f"the map is chaotic with probability {derived['chaotic']:.2f}, {exponent}"


def figure_text(summary: Report) -> str:
    """A derived quantity as "mean +- sd"."""
    places = min(decimals(summary["sd"]), max(decimals(abs(summary["mean"])) + 1, 4))
    return f"{summary['mean']:z.{places}f} +- {summary['sd']:.{places}f}"


def interval_text(name: str, summary: Report) -> str:
    """A parameter as "name = median (95%: lower to upper)"."""
    median, lower, upper = (
        f"{summary[key]:z.{decimals(summary['sd'])}f}" for key in ("median", "lower", "upper")
    )
    return f"{name} = {median} (95%: {lower} to {upper})"


def next_step(report: Report, noun: str) -> str:
    """Advice on what to try where a baseline does better than the map."""
    if report.get("outliers", {}).get("verdict_changes"):
        return "Look at the outliers first."
    if noun == "symbols":
        return "Try another --map or threshold or, on the signal behind them, --map learned."
    if report["baseline"]["name"][:3] == "AR(" and report["baseline"]["name"] != "AR(1)":
        return f"The data hang on more than the last state, unlike this map. {TRY_LEARNING}"
    return f"{TRY_LEARNING} Or take the baseline as the model."


def unquotable(report: Report) -> str | None:
    """The reason, if any, why no estimate of the map's parameters should be quoted."""
    code = voided_by(report)
    robust_fits = robust_leads(report) and report["robust"].get("check", {}).get("passed")
    if code and not (code == "misfit" and robust_fits):
        return _VOIDING[code]
    failed = any(notice["code"] == "not-converged" for notice in report["warnings"])
    return "the sampler has not converged" if failed else None


def opening(report: Report, names: list[str], linear: bool = False) -> str:
    """The report's first sentence, which says what may be quoted of the parameters `names`.

    For a `linear` model, a tie with a linear baseline does not count against it.
    """
    codes = {notice["code"] for notice in report["warnings"]}
    quote_robust = robust_leads(report)
    answer = report["robust"] if quote_robust else report
    if reason := unquotable(report):
        return f"Quote nothing from this fit: {reason}. The warnings below say what to try next."
    figures = "; ".join(interval_text(name, answer["parameters"][name]) for name in names)
    if quote_robust:
        figures += ", allowing for noise and faults"
    figures = figures or "its forecast"
    premise = f"the system follows the {report['map']} map"
    if report.get("robust") and not quote_robust:
        premise += " and the symbols are perfect"
    doubts = {
        "at-bound",
        "divergences",
        "outlier",
        "several-peaks",
        "peaks-uncertain",
        "sigma-bias",
        "unit-tied",
    }
    caution = " Read the warnings below first." if codes & doubts else ""
    if report.get("baseline", {}).get("winner") == "neither" and not linear:
        return (
            f"The data do not show these dynamics: {report['baseline']['name']} does as well. Only "
            f"if it is known that {premise}: {figures}.{caution}"
        )
    return f"To quote, if {premise}: {figures}.{caution}"


def quoted_evidence(report: Report) -> tuple[int, float | None]:
    """How many data the answer to quote was fitted to, and their log evidence under it."""
    if robust_leads(report) and "log_evidence" in report["robust"]:
        return report["robust"]["n"], report["robust"]["log_evidence"]
    return report["n"], report.get("log_evidence")
