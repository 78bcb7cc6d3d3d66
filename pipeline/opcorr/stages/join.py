"""Join a sharded stage's parts into the store that one job would have written."""

from opcorr.stages.task import Task


def run(task: Task) -> None:
    parts = [task.store(name) for name in task.named("part-")]
    dimensions = {
        name: tuple(getattr(array.metadata, "dimension_names", ()))
        for part in parts
        for name, array in part.arrays.items()
    }
    own = ("fingerprint", "settings", "costs")
    findings = {key: value for key, value in parts[0].record.items() if key not in own}
    with task.writing_store(dimensions, findings) as store:
        for part in parts:
            store.extend(part.blocks() if part.arrays else ())
