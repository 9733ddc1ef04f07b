"""What a user tells `init` and `adapt`. Each field is both a flag of the command and a keyword in Python."""

import dataclasses
import inspect
import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ..errors import CAGError

Folder = str | os.PathLike[str]
Words = Folder | Sequence[str | int]
Function = TypeVar('Function', bound=Callable[..., object])


def _flag(text: str | None, default: object = None, **options: object) -> Any:
    """``options`` are argparse's."""
    return dataclasses.field(default=default, metadata={'help': text, **options})  # type: ignore[call-overload]


def _folder(text: str, default: object = None) -> Any:
    return _flag(text, default, type=Path, metavar='DIR')


def words_of(given: Words) -> list[str]:
    return [os.fspath(given)] if isinstance(given, (str, os.PathLike)) else [str(word) for word in given]


def check_choice(flag: str, value: object, known: Collection[object]) -> None:
    if value not in known:
        raise CAGError(f'{flag} is {value!r}. Use one of {", ".join(map(str, known))}.')


def flag_name(field: str) -> str:
    return '--' + field.replace('_', '-')


@dataclass(frozen=True, kw_only=True)
class TargetInputs:
    """All that `adapt` needs beside the model."""

    target_images: Folder = _folder('the unlabelled images, volumes or videos', dataclasses.MISSING)
    target_labels: Folder | None = _folder('labels of some target images, to train on')
    val_images: Folder | None = _folder('from the target domain, for scoring only')
    val_labels: Folder | None = _folder('their labels')
    effort: str = _flag('trades time for accuracy', 'normal', choices=('quick', 'normal', 'thorough'))

    def __post_init__(self) -> None:
        if bool(self.val_images) != bool(self.val_labels):
            raise CAGError('--val-images and --val-labels go together. Give both, or neither.')
        for field in dataclasses.fields(self):
            if 'choices' in field.metadata and (value := getattr(self, field.name)) is not field.default:
                check_choice(flag_name(field.name), value, field.metadata['choices'])


@dataclass(frozen=True, kw_only=True)
class LabelInputs:
    """How label files are read."""

    classes: Words | None = _flag(
        "a file, or entries such as: sky, road=1+2, car=0,0,142; default: an export's own", nargs='+'
    )
    ignore: Words = _flag('ids or colours of no class', (), nargs='+', metavar='VALUE')
    label_channel: int | None = _flag('the channel with the id; 0 is red', type=int, choices=range(3))
    label_suffix: str | None = _flag('what label names add to image names; default: inferred')
    label_style: str | None = _flag(
        'exact ids, JPEG or soft edges, or a number for each object; default: inferred',
        choices=('exact', 'blurred', 'objects'),
    )


@dataclass(frozen=True, kw_only=True)
class Inputs(LabelInputs, TargetInputs):
    """All that `init` needs."""

    source_images: Folder = _folder('the labelled images or volumes', dataclasses.MISSING)
    source_labels: Folder = _folder("label maps, or an annotation tool's export", dataclasses.MISSING)
    val_classes: Words | None = _flag('as --classes, if labels of the target domain use other values', nargs='+')
    val_ignore: Words | None = _flag('as --ignore, for labels of the target domain', nargs='+', metavar='VALUE')
    bands: Sequence[int] | None = _flag('the bands to read, from 1; default: all', type=int, nargs='+', metavar='N')
    target_bands: Sequence[int] | None = _flag(
        "the target's bands that match those, if its order differs", type=int, nargs='+', metavar='N'
    )
    network: str = _flag('the most accurate model, or one that predicts fast', 'best', choices=('best', 'small'))
    device: str | None = _flag('what to size the run for; default: this machine', choices=('cpu', 'cuda'))


def with_keywords_of(record: type) -> Callable[[Function], Function]:
    """Shows the record's fields in a function's signature, in place of its ``**flags``."""

    def decorate(function: Function) -> Function:
        own = inspect.signature(function)
        kept = [parameter for parameter in own.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
        fields = inspect.signature(record).parameters.values()
        function.__signature__ = own.replace(parameters=[*kept, *fields])  # type: ignore[attr-defined]
        return function

    return decorate
