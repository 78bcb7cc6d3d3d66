"""Join a sharded stage's parts into the store that one job would have written."""

from pydantic import ConfigDict

from opcorr.io.schemas import Findings
from opcorr.stages.task import Task


class _Unchanged(Findings):
    model_config = ConfigDict(extra="allow")


def run(task: Task) -> None:
    parts = task.stores("parts")
    dimensions = {
        name: tuple(getattr(array.metadata, "dimension_names", ()))
        for part in parts
        for name, array in part.arrays.items()
    }
    own = set(task.record()) - {"device", "settings"}
    findings = {key: value for key, value in parts[0].record.items() if key not in own}
    for wildcard in ("shard", "shards"):
        del findings["settings"][wildcard]
    with task.writing_store(dimensions, _Unchanged(**findings)) as store:
        for part in parts:
            store.extend(part.blocks() if part.arrays else ())
