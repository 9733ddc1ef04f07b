"""The errors that are the user's to mend, as opposed to our bugs."""

import contextlib
import math
from collections.abc import Iterator


class CAGError(Exception):
    """Bad input. The message names the file or config key, and the cure."""


class DamagedFileError(CAGError):
    """A file of ours that is missing, cut short or corrupted."""


def raise_faults(faults: list[str], shown: int = 20) -> None:
    """Raise one error that lists ``faults``, if there are any."""
    if len(faults) == 1:
        raise CAGError(faults[0])
    if faults:
        lines = [f'{len(faults)} faults:', *(f'  {fault}' for fault in faults[:shown])]
        if len(faults) > shown:
            lines.append(f'  ... and {len(faults) - shown} more. `mmseg-cag check CONFIG` lists them all.')
        raise CAGError('\n'.join(lines))


def require_number(key: str, value: object, least: float, most: float = math.inf) -> None:
    if not isinstance(value, (int, float)) or not least <= value <= most:
        raise CAGError(f'{key} is {value!r}. Give a number from {least} to {most}.')


@contextlib.contextmanager
def config_key(key: str) -> Iterator[None]:
    """Report a failure to build something from the config as a fault of ``key``."""
    try:
        yield
    except (TypeError, KeyError, ValueError, AssertionError, AttributeError, FileNotFoundError) as error:
        raise CAGError(f'Cannot build {key}: {error}. Correct that key in the config.') from error
