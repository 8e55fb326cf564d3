"""Are the data in the map's unit? A reading that is not told otherwise takes them to be."""

import numpy as np

from pmsym._common import Notice
from pmsym.likelihood.filter.windows import centres_and_widths
from pmsym.readings import Symbols
from pmsym.readings.base import is_unknown
from pmsym.routes.observations import Observations

#: Data are refused if over this share of them lie a whole domain's width outside the domain.
_MOST_OUTSIDE = 0.25


def refuse_far_data(observed: Observations) -> None:
    """Refuse values or counts that the reading, as it was stated, puts far outside the domain."""
    system, map, reading = observed.system, observed.map, observed.system.reading
    unknown = [name for name, setting in reading.parameters.items() if is_unknown(setting)]
    if isinstance(reading, Symbols) or not set(unknown) <= set(reading.noises):
        return
    data = observed.data[~np.isnan(observed.data)][:1000]
    least_noise = {name: 1e6 if name == "alpha" else 1e-6 for name in unknown}
    centres, widths = centres_and_widths(
        reading, system.at(map.bounds[0], 0.0, least_noise), data, map
    )
    lower, upper = map.to_states(np.array(map.domain))
    outside = map.to_states(centres - 4 * widths) > 2 * upper - lower
    outside |= map.to_states(centres + 4 * widths) < 2 * lower - upper
    if outside.mean() > _MOST_OUTSIDE:
        free = [name for name in ("offset", "gain", "scale") if name in reading.parameters]
        arguments = " and ".join(f"{name}='auto'" for name in free)
        flags = " ".join(f"--{name} auto" for name in free)
        advice = f"Infer their unit, with {arguments} in the reading ({flags}), or rescale them"
        raise ValueError(
            f"The {reading.noun} run from {data.min():g} to {data.max():g}, which this reading "
            f"puts far outside the {map.name} map's domain, from {lower:g} to {upper:g}. "
            f"{advice if free else 'Rescale them'}."
        )


def unit_notices(observed: Observations) -> list[Notice]:
    """Warn if the unit of a population's data was left at its default, the map's unit."""
    name = observed.system.reading.unstated_unit
    if not (name and observed.map.logarithmic):
        return []
    message = (
        f"The reading's {name} was left at 1, which ties the answer to the data's unit: in another "
        f"unit they would give another {observed.names[0]}. Infer it with {name}='auto' (--{name} "
        f"auto), or give {name}=1 if the data are in the map's own unit."
    )
    return [Notice(code="unit-tied", message=message)]
