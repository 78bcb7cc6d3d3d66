"""Writing a commented config."""

from pathlib import Path
from typing import Any

from opcorr.config.loading import checked_options, load_config
from opcorr.config.options import ReconstructOptions, named_files
from opcorr.config.references import files_of_scan
from opcorr.config.settings import Config
from opcorr.config.template import commented_yaml
from opcorr.io.ownership import check_replaceable, expanded, writing


def init(
    output: str | Path = "config.yaml",
    like: str | Path | None = None,
    *,
    force: bool = False,
    **options: Any,
) -> Config:
    """What `opcorr init` does. Each flag is a keyword."""
    chosen, settings = checked_options(ReconstructOptions, options), {}
    inputs = [*files_of_scan(expanded(like)), *named_files(chosen)] if like else []
    check_replaceable(expanded(output), inputs, force)
    if like:
        from opcorr.api.like import settings_like

        settings = settings_like(expanded(like), chosen)
    config = load_config(settings)
    with writing(output, force) as draft:
        draft.write_text(commented_yaml(config), encoding="utf-8")
    return config
