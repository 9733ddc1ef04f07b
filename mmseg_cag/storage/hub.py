"""Weights from Hugging Face, at addresses of the form ``hf://OWNER/MODEL@REVISION/FILE``."""

import re
from pathlib import Path

from mmengine.runner import CheckpointLoader
from safetensors.torch import load_file

from ..errors import CAGError
from ..records import Stored
from .checkpoints import read_checkpoint

_ADDRESS = re.compile(r'hf://(?P<model>[^/@]+/[^/@]+)@(?P<revision>[^/]+)/(?P<file>.+)')


def hub_file(address: str) -> Path:
    """The file in Hugging Face's cache. Where the revision is a commit, a cached file needs no network."""
    import huggingface_hub

    if (parts := _ADDRESS.fullmatch(address)) is None:
        raise CAGError(f'{address} names no revision of a file. Write it as hf://OWNER/MODEL@COMMIT/FILE.')
    try:
        return Path(huggingface_hub.hf_hub_download(parts['model'], parts['file'], revision=parts['revision']))
    except Exception as error:  # the hub's errors depend on its version and its HTTP client
        raise CAGError(f'{address} could not be fetched from Hugging Face ({hub_failure(error)}).') from error


def hub_failure(error: BaseException) -> str:
    """The client wraps a refusal, with its HTTP status, in an error that only speaks of the cache."""
    while error.__cause__ is not None and getattr(error, 'response', None) is None:
        error = error.__cause__
    status = getattr(getattr(error, 'response', None), 'status_code', None)
    return f'HTTP status {status}' if status else f'{type(error).__name__}: {error}'


@CheckpointLoader.register_scheme('hf://', force=True)
def load_from_hub(address: str, map_location: object = None) -> Stored:
    path = hub_file(address)
    return load_file(path) if address.endswith('.safetensors') else read_checkpoint(path)
