"""One PNG for each target image: its anchor labels above its probability labels.

The maps cover the whole image on the grid they were computed on, and are enlarged on loading.
A text chunk holds the format version and the digest of what made them.
"""

import json
import struct
import zlib
from pathlib import Path

import cv2
import numpy as np

from ..errors import DamagedFileError
from .files import FORMAT, check_format, write_bytes

_KEYWORD = b'tEXtmmseg-cag\0'
_HEADER_END = 33  # PNG signature and IHDR chunk


def write_pseudo_labels(path: Path, labels: np.ndarray, origin: str) -> None:
    """Store ``labels``, uint8 of shape (2, h, w)."""
    png = cv2.imencode('.png', labels.reshape(-1, labels.shape[2]))[1].tobytes()
    body = png[_HEADER_END:]
    chunk = _KEYWORD + json.dumps({'format': FORMAT, 'origin': origin, 'crc': zlib.crc32(body)}).encode()
    chunk = struct.pack('>I', len(chunk) - 4) + chunk + struct.pack('>I', zlib.crc32(chunk))
    write_bytes(path, png[:_HEADER_END] + chunk + body, durable=False)


def read_pseudo_labels(path: Path, origin: str | None = None) -> np.ndarray:
    """The stored (2, h, w) maps. With ``origin``, a file made by anything else counts as damaged."""
    try:
        png = path.read_bytes()
        end = _HEADER_END + 8 + struct.unpack_from('>I', png, _HEADER_END)[0]
        details = json.loads(png[_HEADER_END + 4 + len(_KEYWORD) : end])
        check_format(path, details['format'])
        if origin is not None and details['origin'] != origin:
            raise ValueError('made from other weights, data or thresholds')
        if details['crc'] != zlib.crc32(png[end + 4 :]):
            raise ValueError('wrong checksum')
        stacked = cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_UNCHANGED)
        if stacked is None:
            raise ValueError('not a PNG')
        return stacked.reshape(2, -1, stacked.shape[1])
    except (OSError, ValueError, KeyError, TypeError, struct.error) as error:
        raise DamagedFileError(f'{path} is unusable ({error}). Run with --resume to rebuild it.') from error
