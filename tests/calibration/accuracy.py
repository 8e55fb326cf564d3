"""The backward filter's error, on 1,000 symbols."""

from tests.calibration import table
from tests.likelihood.test_noisy import FAULTS, REGIMES, dense_error, limit_error


def study_likelihood():
    def row(regime):
        theta = REGIMES[regime]
        worst = [
            max(abs(dense_error(theta, s, fault, 1000)) for s in (1e-3, 1e-2)) for fault in FAULTS
        ]
        return [
            f"{regime} ({theta})",
            *(f"{error:.4f}" for error in [*worst, abs(limit_error(theta))]),
        ]

    table(["regime (θ)", *FAULTS, "σ = 1e-10"], map(row, REGIMES))
