"""Writing a commented config."""

from pathlib import Path
from typing import Any

from opcorr.config.loading import checked_options, load_config
from opcorr.config.options import ReconstructOptions
from opcorr.config.settings import Config
from opcorr.config.template import commented_yaml
from opcorr.errors import InputError
from opcorr.io.atomic import replacing


def init(
    output: str | Path = "config.yaml", like: str | Path | None = None, **options: Any
) -> Config:
    """What `opcorr init` does. Each flag is a keyword."""
    path, settings = Path(output), {}
    if path.exists():
        raise InputError(f"{path} exists; move it, or choose another name with -o")
    if like is not None:
        from opcorr.api.like import settings_like

        settings = settings_like(Path(like), checked_options(ReconstructOptions, options))
    config = load_config(settings)
    with replacing(path) as partial:
        partial.write_text(commented_yaml(config), encoding="utf-8")
    return config
