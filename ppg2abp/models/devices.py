"""The device that a trained network runs on."""

import torch

from ppg2abp.errors import UserError


def usable_device(name: str | torch.device) -> torch.device:
    """Return the torch device of this name, such as cpu, cuda, cuda:1 or mps, if it works here."""
    try:
        device = torch.device("cuda" if name == "gpu" else name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0][:120].rstrip(".")
        raise UserError(
            f"device={name} cannot be used ({cause}). Install a build of torch for your GPU, or "
            "use device=cpu."
        ) from error
    return device
