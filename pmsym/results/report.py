"""A result in words: what to quote, the table, then the checks, the forecast and the dynamics."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pmsym.analysis.forecasts import LONGEST_HORIZON
from pmsym.results.table import (
    Text,
    aligned,
    band_text,
    estimate_text,
    summary_rows,
    typeset,
    wrapped,
)
from pmsym.results.verdict import Report, figure_text, opening, robust_leads, unquotable, voided_by


def summarise(
    report: Report, noun: str, names: list[str], notes: Sequence[str], linear: bool = False
) -> Text:
    """The summary of a known map or a user's model. `names` are the parameters to quote."""
    first = opening(report, names, linear)
    sections = [("", summary_rows(report["parameters"]))]
    if robust := report.get("robust"):
        quote_robust = robust_leads(report)
        plain_caption = "If the symbols are perfect, as simulated ones are:"
        if quote_robust:
            plain_caption = "Only if the symbols are perfect:"
        if "sigma" in report["parameters"] or "wrong_symbols" in report:
            plain_caption = "With the noise and faults that were stated:"
        quote = " (quote this)" if quote_robust else " (quote this for measured data)"
        if unquotable(report):
            quote = ""
        by_caption = {
            plain_caption: report["parameters"],
            f"Allowing for noise and faults{quote}:": robust["parameters"],
        }
        sections = [
            (caption, [[f"  {name}", *cells] for name, *cells in summary_rows(summaries)])
            for caption, summaries in by_caption.items()
        ]
        if quote_robust:
            sections.reverse()
    findings = [sentence(report, noun) for key, sentence in _FINDINGS.items() if report.get(key)]
    if report.get("log_evidence"):
        findings.append(f"Log evidence, to compare models by: {report['log_evidence']:.2f}.")
    return set_report(report, first, sections, findings, notes)


def set_report(
    report: Report, first: str, sections: Any, findings: list[str], notes: Sequence[str]
) -> Text:
    """Typeset a report under its title, with its warnings."""
    alerts = [f"Warning [{notice['code']}]: {notice['message']}" for notice in report["warnings"]]
    title = f"{report['data']['description']}, {report['map']} map"
    return typeset([title, first], sections, findings, alerts, notes)


def check_sentence(report: Report, noun: str) -> str:
    """The outcome of the posterior predictive check, as a sentence."""
    check = report["check"]
    if report.get("robust", {}).get("quoted"):
        outcome = "passed" if check["passed"] else "FAILED"
        return f"Check of fit, allowing for faults: {outcome} (p = {check['p_value']:.3f})."
    if not check["passed"]:
        if not (robust_check := report.get("robust", {}).get("check")):
            return "Check of fit: FAILED."
        outcome = "passed" if robust_check["passed"] else "FAILED too"
        return f"Check of fit: FAILED, if the symbols are taken as perfect; with faults, {outcome}."
    return f"Check of fit: passed. The model gives {noun} like these (p = {check['p_value']:.2f})."


def _baseline(report: Report, noun: str) -> str:
    name, lead, winner = (report["baseline"][key] for key in ("name", "lead", "winner"))
    if lead is None:
        return f"Baseline: {name}, which this map cannot be set against, since it has no evidence."
    standing = {"map": "does better", "baseline": "does WORSE", "neither": "does no better"}[winner]
    score = report["baseline"].get("score", "evidence")
    unit = "log evidence" if score == "evidence" else f"{score} log score"
    return f"Baseline: the map {standing} than {name} ({lead:+.1f} in {unit})."


def _faults(report: Report, noun: str) -> str:
    ranked = sorted(report["robust"]["explanations"].items(), key=lambda item: -item[1])
    listed = [f"{name.replace('-', ' ')} {share:.0%}" for name, share in ranked if share >= 0.005]
    return f"Probability of each fault: {', '.join(listed)}."


def _horizon(digest: Report) -> str:
    """A sentence on how many steps ahead the forecast beats the long-run frequencies."""
    horizon, sought = digest["horizon"], digest.get("longest_horizon", LONGEST_HORIZON)
    if horizon == 0:
        return "It is no better than the long-run frequencies."
    if horizon is None:
        reach = f"over {sought:,} steps"
    else:
        reach = f"{horizon:,} steps" if horizon > 1 else f"{horizon} step"
    return f"It beats the long-run frequencies for {reach}."


def _flattened(digest: Report) -> Iterator[tuple[str | None, str | None, Report]]:
    """Each site's and variable's name, where there are several, with its part of a forecast."""
    for site, at_site in digest.get("sites", {None: digest}).items():
        for variable, part in at_site.get("variables", {None: at_site}).items():
            yield site, variable, {"times": at_site.get("times")} | part


def _prediction(part: Report, noun: str) -> str:
    """The first step of one series' forecast."""
    if "probabilities" in part:
        probabilities = part["probabilities"][0]
        best = max(range(len(probabilities)), key=probabilities.__getitem__)
        return f"is {best} with probability {probabilities[best]:.2f}"
    median, lower, upper = (part[key][0] for key in ("median", "lower", "upper"))
    return f"is about {estimate_text(median, lower, upper, noun == 'counts')}"


def forecast_sentence(report: Report, noun: str) -> str:
    """The one-step-ahead forecast and the horizon, in words. Only the first site is quoted."""
    outlook, nouns, clauses = report["outlook"], report["data"].get("variables", {}), []
    parts = list(_flattened(outlook))
    for site, variable, part in parts[: len(nouns) or 1]:
        own_noun = nouns.get(variable, noun)
        subject = own_noun[:-1] + (f" of `{variable}`" if variable else "")
        subject = f"{subject} for {part['times'][0]}" if part["times"] else f"next {subject}"
        subject += f" at site {site}" if site else ""
        clauses.append(f"the {subject} {_prediction(part, own_noun)}")
    caveat = ""
    if robust_leads(report):  # Up to format 3, the forecast was that of perfect symbols.
        quoted = report["robust"].get("quoted")
        caveat = ", allowing for faults" if quoted else ", if the symbols are perfect"
    caveat = ", not to be relied on" if voided_by(report) else caveat
    others = (
        " For every site, see --forecast or result.forecast." if len(parts) > len(clauses) else ""
    )
    return f"Forecast{caveat}: {'; '.join(clauses)}. {_horizon(outlook)}{others}"


def time_unit(report: Report) -> str:
    """The data's unit of time in the singular, which a heading such as "time (days)" is not."""
    return re.sub(r"(?<=[a-z]{3})s$", "", report["data"]["unit"] or "")


def _dynamics(report: Report, noun: str) -> str:
    if code := voided_by(report):
        return f"Dynamics: no finding, because of the warning [{code}]."
    derived = report["derived"]
    tied = report.get("baseline", {}).get("winner") == "neither"
    text = f"Dynamics, {'only if one assumes' if tied else 'assuming'} the {report['map']} map"
    if robust_leads(report) and "baseline" in report:
        text += " and allowing for faults"
    text += f": chaotic with probability {derived['chaotic']:.2f}; Lyapunov exponent "
    text += f"{figure_text(derived['lyapunov'])} nats a step"
    if "lyapunov_per_time" in derived:
        unit = time_unit(report)
        per_time = figure_text(derived["lyapunov_per_time"])
        text += (
            f", which is one {unit}"
            if report["data"]["step"] == 1
            else f", or {per_time} per {unit}"
        )
    if "entropy_rate" in derived:
        text += f"; entropy rate {figure_text(derived['entropy_rate'])} bits a symbol"
    return f"{text}."


_FINDINGS = {
    "check": check_sentence,
    "baseline": _baseline,
    "robust": _faults,
    "outlook": forecast_sentence,
    "derived": _dynamics,
}


def forecast_text(digest: Report, noun: str, nouns: Mapping[Any, str]) -> str:
    """A forecast as a table, with a row for each step. Several variables have their `nouns`."""
    tables: dict[str | None, list[list[str]]] = {}
    for site, variable, part in _flattened(digest):
        if "probabilities" in part:
            rows = [[f"{x:.3f}" for x in step] for step in part["probabilities"]]
            heading = [f"P({symbol})" for symbol in range(len(rows[0]))]
        else:
            whole = nouns.get(variable, noun) == "counts"
            bands = zip(part["median"], part["lower"], part["upper"], strict=True)
            rows = [list(band_text(*band, whole=whole)) for band in bands]
            heading = [variable or "median", "95% interval"]
        steps = ["time", *part["times"]] if part["times"] else ["step", *range(1, len(rows) + 1)]
        table = tables.setdefault(site, [[str(step)] for step in steps])
        for line, cells in zip(table, [heading, *rows], strict=True):
            line += cells
    lines = [f"Forecast. {_horizon(digest)}"]
    for site, table in tables.items():
        lines += ["", *([f"Site {site}:"] if site else []), *aligned(table)]
    return "\n".join(lines)


def backtest_text(digest: Report, noun: str, steps: str) -> str:
    """A backtest's coverage and mean log score, in words. `steps` says what `start` counts."""
    text = (
        f"Backtest: fitted to {np.sum(digest['start']):,} earlier {steps}, the model predicted "
        f"{digest['n']:,} later {noun}, each from those before it. Its 95% bands held "
        f"{digest['coverage']:.0%}."
    )
    if digest["log_score"] is None:
        return wrapped(f"{text} It gave some of them no probability, so it has no log score.")
    score, baseline = digest["log_score"], digest["baseline_log_score"]
    error = f" +- {digest['lead_error']:.2f}" if digest["lead_error"] is not None else ""
    return wrapped(
        f"{text} Its mean log score is {score:.2f}, against {baseline:.2f} for the baselines: "
        f"{'better' if score > baseline else 'worse'} by {abs(score - baseline):.2f}{error} "
        "nats a datum."
    )
