"""Have the chains converged?"""

from pmsym._common.notices import Notice
from pmsym.analysis.summaries import Summary
from pmsym.pipeline.sampling import LEAST_ESS, MOST_R_HAT, converged


def convergence_notices(summaries: dict[str, Summary]) -> list[Notice]:
    """Warn of the variables whose chains have not converged."""
    failed = [
        f"{name} has ESS {e['ess']:.0f}" + (f" and R-hat {e['r_hat']:.3f}" if e["r_hat"] else "")
        for name, e in summaries.items()
        if not converged(e["ess"], e["r_hat"])
    ]
    message = (
        f"Do not rely on these figures: {', '.join(failed)}, where ESS must reach {LEAST_ESS} and "
        f"R-hat stay within {MOST_R_HAT}. Raise draws and tune (--draws, --tune)."
    )
    return [Notice(code="not-converged", message=message)] if failed else []
