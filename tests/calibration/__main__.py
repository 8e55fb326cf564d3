import sys

from tests.calibration import (
    accuracy,
    faults,
    generator,
    honesty,
    learned,
    links,
    next_steps,
    own_models,
    perfect,
    seasons,
    state_space,
    values,
    waveforms,
)

STUDIES = {
    name.removeprefix("study_"): study
    for module in (
        perfect,
        accuracy,
        faults,
        values,
        next_steps,
        honesty,
        state_space,
        own_models,
        generator,
        learned,
        links,
        seasons,
        waveforms,
    )
    for name, study in vars(module).items()
    if name.startswith("study_")
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        print(f"\n{name}\n")
        STUDIES[name]()
