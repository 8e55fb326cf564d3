"""What every layer shares: argument checks, warnings, cores, progress and safe writing."""

from pmsym._common.arguments import (
    FLOAT_SIGMA,
    NEGLIGIBLE_SIGMA,
    STRONG_SIGMA,
    checked_name,
    checked_parameters,
    checked_range,
    noise_levels,
    one_number,
    resolvable_noise,
    whole_number,
)
from pmsym._common.notices import FitWarning, Notice, announce, withheld
from pmsym._common.parallel import available_cores, core_limit, core_taken, seeded_map, thread_map
from pmsym._common.progress import counted, counting, expect_wait, status_line, stepped_aside
from pmsym._common.typing import Booleans, Floats, Integers, Seed
from pmsym._common.wording import in_words
from pmsym._common.writing import output_folder, replacing
