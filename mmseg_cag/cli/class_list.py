"""Classes and their label values, as people type them in flags or in a small file."""

import codecs
import csv
import json
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..datasets.labels import Value
from ..errors import CAGError

_IGNORE_NAME = 'ignore'
_HEADER_WORDS = frozenset(
    'name names class classes label labels id ids index value values r g b red green blue rgb colour color hex'.split()
)
_NUMBERS = re.compile(
    r'[\[(]?\s*(#[0-9a-fA-F]{6}|-?\d+(\.0+)?)([\s,+]+(#[0-9a-fA-F]{6}|-?\d+(\.0+)?))*\s*[\])]?|\d+\s*[\])]'
)
_EXAMPLES = 'Write a class as "road", "road,1", "road,1+2", "road,128,64,128" or "road,#804080".'


@dataclass
class ClassList:
    """In the order given. A class without ids or colours takes its position as its id."""

    ids: dict[str, list[Value]] = field(default_factory=dict)
    colours: dict[str, list[Value]] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [name for name in self.ids if name != _IGNORE_NAME]

    def values(self, by_colour: bool) -> tuple[list[list[Value]] | None, list[Value]]:
        """Each class's values, or ``None`` if none were given; and the ignored values."""
        given = self.colours if by_colour else self.ids
        values = [given[name] for name in self.names]
        return values if any(values) else None, given.get(_IGNORE_NAME, [])

    def add(self, name: str, values: Sequence[Value], where: str) -> None:
        name = unicodedata.normalize('NFC', name.strip())
        name = _IGNORE_NAME if name.lower() == _IGNORE_NAME else name
        if not name or (name in self.ids and not values):
            raise CAGError(f'{where}: {f"{name!r} is listed twice" if name else "a class has no name"}. {_EXAMPLES}')
        self.ids.setdefault(name, []).extend(value for value in values if isinstance(value, int))
        self.colours.setdefault(name, []).extend(value for value in values if not isinstance(value, int))


def parse_values(text: str, where: str) -> list[Value]:
    """Values joined by ``+``. One number is an id; three, or ``#rrggbb``, a colour; four, an id and its colour."""
    values: list[Value] = []
    for part in text.split('+'):
        numbers: list[int] = []
        for word in re.findall(r'[^\s,;()\[\]]+', part):
            if re.fullmatch(r'#[0-9a-fA-F]{6}', word):
                numbers += bytes.fromhex(word[1:])
            elif re.fullmatch(r'\d+(\.0+)?', word):
                numbers.append(int(float(word)))
            else:
                raise CAGError(f'{where}: {word!r} is not an id or a colour. {_EXAMPLES}')
        if len(numbers) not in (1, 3, 4):
            raise CAGError(f'{where}: {part.strip()!r} is neither one id nor one colour. {_EXAMPLES}')
        values += numbers[:1] if len(numbers) != 3 else []
        values += [(numbers[-3], numbers[-2], numbers[-1])] if len(numbers) > 1 else []
    return values


def _split_line(line: str) -> tuple[list[str], list[str]]:
    """A line's fields of words and its fields of numbers."""
    unquoted = re.sub(r'"[^"]*"', '', line)
    separator = next((mark for mark in '\t;|=:,' if mark in unquoted), ' ')
    fields = [
        cell.strip()
        for cell in next(csv.reader([line.strip()], delimiter=separator, skipinitialspace=True), [])
        if cell.strip()
    ]
    numeric = [bool(_NUMBERS.fullmatch(cell)) or cell == '+' for cell in fields]
    words = [cell for cell, is_number in zip(fields, numeric, strict=True) if not is_number]
    numbers = [cell for cell, is_number in zip(fields, numeric, strict=True) if is_number]
    return [' '.join(words)] if separator == ' ' and words else words, numbers


def _decode(path: Path) -> str:
    content = path.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode('utf-16' if wide else 'utf-8-sig')
    except UnicodeDecodeError:
        text = '\0'
    if '\0' in text:
        raise CAGError(f'{path} is not UTF-8 text. Save it as UTF-8.')
    return re.sub('[\ufeff\u200b\x1a]', '', text).replace('\xa0', ' ')


def _file_entries(path: Path) -> Iterable[tuple[str, str, str]]:
    """(name, values, where) for each class in a text, CSV or JSON file."""
    text = _decode(path)
    if text.lstrip().startswith(('[', '{')):
        try:
            content = json.loads(text)
            pairs = list(content.items()) if isinstance(content, dict) else [(name, '') for name in content]
        except ValueError as error:
            raise CAGError(f'{path} is not valid JSON ({error}). Mend it, or list one class a line.') from None
        for name, value in pairs:
            if not isinstance(name, str):
                raise CAGError(
                    f'{path}: {name!r} is not a name. Give a list of names, or an object from name to value.'
                )
            name, value = (value, name) if name.isdigit() and isinstance(value, str) and value else (name, value)
            yield name, str(value), str(path)
        return
    rows = [
        (f'{path}, line {number}', *_split_line(line))
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t,;|"') and not re.match(r'\s*(#(?![0-9a-fA-F]{6}\b)|sep=.\s*$)', line)
    ]
    if len(rows) == 1 and not rows[0][2]:
        yield from ((name, '', rows[0][0]) for name in rows[0][1])
        return
    if rows and not rows[0][2]:
        header = set(re.findall(r'[^\W_]+', ' '.join(rows[0][1]).lower()))
        # Above bare names, "red" or "label" may well be a class.
        if header <= (_HEADER_WORDS if any(numbers for *_, numbers in rows) else {'class', 'classes', 'name', 'names'}):
            rows = rows[1:]
    for where, words, numbers in rows:
        if len(words) != 1:
            raise CAGError(f'{where}: expected one name, but found {words}. {_EXAMPLES} Quote a name that has a comma.')
        yield words[0], ' '.join(numbers), where


def _flag_entries(words: Sequence[str]) -> Iterable[tuple[str, str, str]]:
    if len(words) == 1:
        if ',' not in words[0]:
            raise CAGError(f'--classes: there is no file {words[0]}. Give a file, or at least two classes.')
        words = re.split(r',(?![\s\d#])|,\s+(?![\d#])', words[0])
    for word in words:
        name, separator, values = word.rpartition('=')
        yield (name, values, '--classes') if separator else (word, '', '--classes')


def read_classes(words: Sequence[str], ignored: Sequence[str] = ()) -> ClassList:
    from_file = len(words) == 1 and os.path.isfile(words[0])
    entries = list(_file_entries(Path(words[0])) if from_file else _flag_entries(words))
    classes = ClassList()
    for name, values, where in entries:
        if not values and (any(entry[1] for entry in entries) or name.strip().lower() == _IGNORE_NAME):
            raise CAGError(f'{where}: {name!r} has no id or colour. Give every class one, or none of them. {_EXAMPLES}')
        classes.add(name, parse_values(values, where) if values else [], where)
    for word in ignored:
        classes.add(_IGNORE_NAME, parse_values(word, '--ignore'), '--ignore')
    if len(classes.names) < 2:
        raise CAGError(
            f'{words[0] if from_file else "--classes"}: found {classes.names}. List at least two classes, '
            'background included.'
        )
    if (
        not any(all(given[name] for name in classes.names) for given in (classes.ids, classes.colours))
        and entries[0][1]
    ):
        raise CAGError(f'{entries[0][2]}: some classes have ids and others colours. Give all of them the same kind.')
    return classes
