"""The engines, each of which turns data into posterior draws.

| engine | serves |
|---|---|
| `known_map` | a known map, by the paper's stages, the exact route or the filter |
| `learned` | a map of unknown shape |
| `trace` | a model of the user's own, which `pymc.sample` has drawn from already |

All give a `Fit`, from which `pmsym.workflow.assembly` builds the checked result.
"""

from pmsym.engines.base import MapEngine
from pmsym.engines.known_map import KnownMapEngine
from pmsym.engines.learned import LearnedEngine
from pmsym.learned.map import LearnedMap
from pmsym.options import Options


def engine_for(options: Options) -> type[MapEngine]:
    """The engine that serves `estimate`'s options."""
    return LearnedEngine if isinstance(options.map, LearnedMap) else KnownMapEngine
