"""Whether opcorr's own GPU kernels can run."""

import logging
from functools import cache

import torch

log = logging.getLogger(__name__)


@cache
def has_kernels(device: torch.device) -> bool:
    """They need an NVIDIA GPU and Triton, which in turn needs Linux and a C compiler."""
    if device.type != "cuda":
        return False
    try:
        from triton.runtime import driver

        if (backend := driver.active.get_current_target().backend) == "cuda":
            return True
        cause = f"they are not written for {backend}"
    except Exception as error:  # whatever an import, a compiler or a driver may raise
        cause = str(error).strip().partition("\n")[0]
    log.info("note: opcorr's GPU kernels cannot run (%s), so the CPU's do their work", cause)
    return False
