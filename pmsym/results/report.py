"""A result in words: the answer first, then the check of fit, the forecast and the dynamics."""

from collections.abc import Mapping, Sequence
from typing import Any

from pmsym.results.table import Text, aligned, decimals, summary_rows, typeset

Report = Mapping[str, Any]


def robust_leads(report: Report) -> bool:
    """Tell whether the answer that allows for faults is the one to quote."""
    robust = report.get("robust")
    return bool(robust and ("series" in report or robust["evidence_against_perfect"] > 1))


def summarise(report: Report, noun: str, notes: Sequence[str]) -> Text:
    """Give the summary of what `Result.to_dict` holds."""
    sections = [("", summary_rows(report["parameters"]))]
    if robust := report.get("robust"):
        leads, plain = robust_leads(report), "If the symbols are perfect, as simulated ones are:"
        if leads:
            plain = "Only if the symbols are perfect:"
        if "sigma" in report["parameters"] or "wrong_symbols" in report:
            plain = "With the noise and faults that were stated:"
        quote = "quote this" if leads else "quote this for measured data"
        both = {
            plain: report["parameters"],
            f"Allowing for noise and faults ({quote}):": robust["parameters"],
        }
        sections = [
            (caption, [[f"  {name}", *cells] for name, *cells in summary_rows(summaries)])
            for caption, summaries in both.items()
        ][:: -1 if leads else 1]
    findings = [sentence(report, noun) for key, sentence in _FINDINGS.items() if report.get(key)]
    if report.get("log_evidence"):
        findings.append(f"Log evidence, to compare models by: {report['log_evidence']:.2f}.")
    alerts = [f"Warning [{notice['code']}]: {notice['message']}" for notice in report["warnings"]]
    return typeset(
        f"{report['n']:,} {noun}, {report['map']} map", sections, findings, alerts, notes
    )


def _check(report: Report, noun: str) -> str:
    check = report["check"]
    if not check["passed"]:
        return (
            f"Check of fit: FAILED{', if the symbols are taken as perfect' * ('robust' in report)}."
        )
    return f"Check of fit: passed. The model gives {noun} like these (p = {check['p_value']:.2f})."


def _faults(report: Report, noun: str) -> str:
    ranked = sorted(report["robust"]["explanations"].items(), key=lambda item: -item[1])
    listed = [f"{name.replace('-', ' ')} {share:.0%}" for name, share in ranked if share >= 0.005]
    return f"Probability of each fault: {', '.join(listed)}."


def horizon_text(horizon: int | None) -> str:
    """Say how far a forecast is of use."""
    if horizon == 0:
        return "It is no better than the long-run frequencies."
    reach = "over 100 steps" if horizon is None else f"{horizon} step{'s' * (horizon > 1)}"
    return f"It beats the long-run frequencies for {reach}."


def _forecast(report: Report, noun: str) -> str:
    outlook = report["outlook"]
    if "probabilities" in outlook:
        chances = outlook["probabilities"][0]
        best = max(range(len(chances)), key=chances.__getitem__)
        first = f"symbol is {best} with probability {chances[best]:.2f}"
    else:
        median, lower, upper = (outlook[key][0] for key in ("median", "lower", "upper"))
        first = f"{noun[:-1]} is about {median:.4g} (95%: {lower:.4g} to {upper:.4g})"
    return f"Forecast: the next {first}. {horizon_text(outlook['horizon'])}"


def _dynamics(report: Report, noun: str) -> str:
    derived = report["derived"]

    def figure(name: str) -> str:
        places = min(decimals(derived[name]["sd"]), 4)
        return f"{derived[name]['mean']:z.{places}f} +- {derived[name]['sd']:.{places}f}"

    text = f"Dynamics: chaotic with probability {derived['chaotic']:.2f}; Lyapunov exponent "
    text += f"{figure('lyapunov')} nats a step"
    if "entropy_rate" in derived:
        text += f"; entropy rate {figure('entropy_rate')} bits a symbol"
    return f"{text}."


_FINDINGS = {"check": _check, "robust": _faults, "outlook": _forecast, "derived": _dynamics}


def forecast_text(digest: Report) -> str:
    """Give the digest of a forecast as a table, a line a step."""
    if "probabilities" in digest:
        rows = [[f"{chance:.3f}" for chance in step] for step in digest["probabilities"]]
        heading = [f"P({symbol})" for symbol in range(len(rows[0]))]
    else:
        steps = zip(digest["median"], digest["lower"], digest["upper"], strict=True)
        rows = [[f"{median:.4g}", f"{lower:.4g} to {upper:.4g}"] for median, lower, upper in steps]
        heading = ["median", "95% interval"]
    table = aligned([["step", *heading], *([str(k), *row] for k, row in enumerate(rows, 1))])
    return "\n".join([f"Forecast. {horizon_text(digest['horizon'])}", "", *table])
