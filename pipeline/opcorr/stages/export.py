"""One file with all that `opcorr reconstruct --model` needs."""

import numpy as np

from opcorr.io.schemas import Calibration, Export, FoundUnknowns, MediaFacts, PriorRound, Tuning
from opcorr.io.tensor_files import save_arrays
from opcorr.stages.learned import cheap_norm, learned_arrays, maps_of, network_settings
from opcorr.stages.task import Task


def run(task: Task) -> None:
    facts, tuning = task.found("operators", Calibration), task.found("tuning", Tuning)
    arrays = {
        # Half precision is finer than the bfloat16 that the networks compute in.
        name: values.astype(np.float16) if name.startswith("weights/") else values
        for name, values in learned_arrays(task).items()
    }
    arrays |= {f"maps/{name}": values for name, values in maps_of(task.store("operators")).items()}
    cheap = task.found("unknowns", FoundUnknowns) if "unknowns" in task.inputs else facts
    findings = Export(
        **dict(tuning),
        **dict(network_settings(task)),
        operators=facts.settings,
        accurate_norm=cheap_norm(facts, tuning),
        data_shape=facts.data_shape,
        complex_data=facts.complex_data,
        data_unit=facts.data_unit,
        signature=cheap.signature,
        is_linear=facts.is_linear,
        media=task.found("media", MediaFacts) if "media" in task.inputs else None,
        prior=task.found("prior", PriorRound).prior if "prior" in task.inputs else None,
    )
    save_arrays(task.output, arrays, task.record(findings))
