"""Read the text and JSON files that people type or export."""

import json
import re
from pathlib import Path
from typing import Any

from ..errors import CAGError
from ..progress import note
from .limits import MAX_JSON_BYTES

Json = Any  # whatever a user's file holds; its reader checks it


def _western(content: bytes) -> str | None:
    """The text, if it reads as Windows-1252 would be typed: a few accented letters within Latin words.

    Excel saves CSV so. A class list is too short for a general detector, which takes "vélo" for Chinese.
    """
    text = content.decode('cp1252', 'replace')
    odd = re.search(r'[^\x00-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž\xa0°µ²–’]|[^\x00-\x7f]{3}|[a-z][À-Þ]', text)
    return None if odd else text


def read_text(path: Path, limit: int = MAX_JSON_BYTES) -> str:
    try:
        if path.stat().st_size > limit:
            raise CAGError(f'{path}: past the limit of {limit >> 20} MiB for such a file. Check the path, or split it.')
        content = path.read_bytes()
    except OSError as error:
        raise CAGError(f'{path}: cannot be read ({error.strerror}). Check the path.') from error
    try:
        text = content.decode(json.detect_encoding(content))  # UTF-8, -16 or -32
    except UnicodeDecodeError:
        text = _western(content) or '\0'
        if '\0' not in text:
            example = re.search(r'\w*[^\x00-\x7f]\w*', text)
            note(f'warning: {path} is not UTF-8, and is read as Windows-1252. If {example and example[0]!r} is wrong, '
                 'save it as UTF-8.')  # fmt: skip
    if '\0' in text:
        raise CAGError(f'{path} is not UTF-8 text, and its code page cannot be told. Save it as UTF-8.')
    return text.lstrip('\ufeff')


def read_json_file(path: Path) -> Json:
    try:
        return json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise CAGError(f'{path} is not valid JSON ({error}). Export it again.') from None
