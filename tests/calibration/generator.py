"""A study of the raw bits of a hardware random generator, which are not bundled.

``PMSYM_BITS`` names the file, ``infnoise_raw.bin`` of github.com/waywardgeek/infnoise.
"""

import os

import numpy as np
from scipy import stats

import pmsym
from pmsym.analysis import backtests
from pmsym.signals.entropy import word_counts
from tests.calibration import each, table

FITTED, HELD_OUT = 2000, 500


def stretch(bits, seed):
    """Fit the first bits as the command does, and predict the rest."""
    options = {"map": pmsym.Multiplier(), "random_seed": seed, "cores": 1, "keep_orbit": False}
    result = pmsym.estimate(bits[:FITTED], **options)
    # This is `pmsym.backtest`, without its second fit of the same bits.
    scores = backtests.score(result.quoted, bits, {}, np.random.default_rng(seed))
    scores = scores[["log_score", "baseline_log_score"]]
    return result.to_dict(), (-scores.mean() / np.log(2)).tolist()


def block_entropy(counts):
    """The entropy of counted words in bits, with Miller and Madow's correction of its bias."""
    bias = (np.count_nonzero(counts) - 1) / (2 * counts.sum())
    return (stats.entropy(counts) + bias) / np.log(2)


def study_generator(count=20):
    if "PMSYM_BITS" not in os.environ:
        return print(__doc__)
    bits = pmsym.read_symbols(os.environ["PMSYM_BITS"], bits="big")
    starts = np.linspace(0, len(bits) - FITTED - HELD_OUT, count).astype(int)
    cases = [(bits[first : first + FITTED + HELD_OUT], seed) for seed, first in enumerate(starts)]
    reports, scores = zip(*each(stretch, cases), strict=True)

    def spread(values, places=3):
        return (
            f"{np.mean(values):.{places}f} ({min(values):.{places}f} to {max(values):.{places}f})"
        )

    gains = [report["robust"]["parameters"]["K"] for report in reports]
    perfect = [x["parameters"]["K"]["median"] for x in reports if x["admissible"]]
    entropies = [block_entropy(word_counts(bits, 2, length)) for length in (12, 13)]
    # A noise-free fit can give a later bit no chance at all, and such a score has no mean.
    scores = [score for score in scores if np.isfinite(score[0])]
    lead = np.diff(scores, axis=1)[:, 0]
    rows = {
        "K, allowing for faults": spread([gain["median"] for gain in gains]),
        "its sd": spread([gain["sd"] for gain in gains]),
        "its 95% interval holds 1.82": sum(x["lower"] <= 1.82 <= x["upper"] for x in gains),
        "that answer is the one quoted": sum(report["robust"]["quoted"] for report in reports),
        "K, if the bits were perfect": spread(perfect),
        "the check of fit passes": sum(report["check"]["passed"] for report in reports),
        "the entropy rate, in bits": spread(
            [x["derived"]["entropy_rate"]["mean"] for x in reports]
        ),
        "the same, counted in words of 13 on the whole file": f"{np.diff(entropies)[0]:.3f}",
        "some held-out bit was impossible": count - len(scores),
        "held-out bits a symbol, in the others": spread([score[0] for score in scores]),
        "the same for a Markov chain": spread([score[1] for score in scores]),
        "the map's lead": f"{lead.mean():.4f} ± {stats.sem(lead):.4f}",
    }
    table(["", f"mean (and range) of {count} stretches"], rows.items())
