"""The part of a learned map's report that says which variable drives which."""

from pmsym.results.table import estimate_text
from pmsym.results.verdict import DECISIVE, Report

#: With more links than this, the unlikely ones are only listed.
_ALL_TOLD = 2
_NO_PROOF = (
    "A link means that one variable's past helps to predict another, given the past of all that "
    "was measured. It does not prove a cause: something unmeasured may drive both, with different "
    "delays. Nor does a low probability rule out a weak link, or one that acts within a step."
)


def is_undirected(report: Report, link: Report) -> bool:
    """Whether the link's two variables move too closely for its direction to be told."""
    ends = {link["cause"], link["affected"]}
    return any(x["synchronous"] and set(x["variables"]) == ends for x in report["learned"]["pairs"])


def is_clear(link: Report) -> bool:
    """Whether a link may be stated outright. That of a cause that drifts never is."""
    return bool(link["probability"] > DECISIVE and not link["drifts"])


def _clause(link: Report) -> str:
    if is_clear(link):
        return f"`{link['cause']}` drives `{link['affected']}`"
    doubt = ", but it drifts" if link["drifts"] else ""
    return f"`{link['cause']}` may drive `{link['affected']}` ({link['probability']:.2f}{doubt})"


def headline(report: Report) -> str:
    """The links that are more likely than not, in one sentence."""
    links = [x for x in report["learned"]["links"] if x["probability"] > 0.5]
    clauses = [_clause(link) for link in links if not is_undirected(report, link)]
    for pair in report["learned"]["pairs"]:
        if pair["synchronous"]:
            clauses.append(
                "`{}` and `{}` move too closely to tell a direction".format(*pair["variables"])
            )
    doubts = {notice["code"] for notice in report["warnings"]}
    doubts &= {"misfit", "baseline-wins", "sites-differ", "finely-sampled"}
    rough = "a link" in report["learned"]["imprecise"]
    caveat = ", not to be relied on" if doubts or rough else ""
    return f"Links{caveat}: {'; '.join(clauses) or 'none is more likely than not'}."


def sentences(report: Report) -> list[str]:
    """Each link, the likeliest first; any correlated noises; and what a link does not prove."""
    links = sorted(report["learned"]["links"], key=lambda link: -link["probability"])
    told = [x for x in links if x["probability"] > 0.5 or len(links) <= _ALL_TOLD]
    found = [_link(link, is_undirected(report, link)) for link in told]
    for link in told if len(links) > _ALL_TOLD else ():
        if link["repeats"]:
            found.append(
                f"`{link['affected']}` all but repeats `{link['cause']}`, so which of the two "
                "drives any third variable cannot be told."
            )
    if others := links[len(told) :]:
        listed = (f"`{x['cause']}` -> `{x['affected']}` ({x['probability']:.2f})" for x in others)
        found.append(f"Less likely links, with their probability: {', '.join(listed)}.")
    for pair in report["learned"]["pairs"]:
        if pair["lower"] * pair["upper"] > 0:
            first, second = pair["variables"]
            size = estimate_text(pair["correlation"], pair["lower"], pair["upper"])
            found.append(
                f"The noises of `{first}` and `{second}` have a correlation of {size} within a "
                "step. Shared weather would do that, and so would a link that is quicker than a "
                "step."
            )
    return [*found, _NO_PROOF]


def _link(link: Report, undirected: bool) -> str:
    cause, affected, lag = f"`{link['cause']}`", f"`{link['affected']}`", link["lag"]
    text = f"Link {cause} -> {affected}: probability {link['probability']:.2f}"
    text += ", though its direction cannot be told" if undirected else ""
    if link["lower"] == link["upper"]:  # Too few draws have the link to show its effect.
        return f"{text}."
    size = estimate_text(link["effect"], link["lower"], link["upper"])
    size = f"+{size}" if link["effect"] > 0 else size
    text += ". After " if is_clear(link) else ". If there is one, after "
    text += f"{lag} step{'s' * (lag > 1)}, one more unit of {cause} changes {affected} by "
    if link["changes_sign"]:
        return f"{text}{size} on average, but the sign changes with the state."
    return f"{text}{size}."
