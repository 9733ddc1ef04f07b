"""Downloads of weights that load safely, give up in time, and say what to do without a network."""

import os
import socket
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

import torch
from mmengine.runner import checkpoint

from ..errors import CAGError

_PATIENCE_SECONDS = 60  # a firewall that drops packets would otherwise stall the job for good


def _load_url(url: str, model_dir: str | None = None, **options: Any) -> Any:
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_PATIENCE_SECONDS)
    try:
        # torch still loads a checkpoint from a URL unsafely unless it is told otherwise.
        return torch.hub.load_state_dict_from_url(url, model_dir, **{**options, 'weights_only': True})
    except OSError as error:
        name = os.path.basename(urlparse(url).path)
        path = Path(model_dir or Path(torch.hub.get_dir(), 'checkpoints'), name)
        raise CAGError(
            f'{name} could not be downloaded ({error}). Fetch {url} on another machine, and save it as {path}.'
        ) from error
    finally:
        socket.setdefaulttimeout(before)


def apply() -> None:
    checkpoint.load_url = _load_url
