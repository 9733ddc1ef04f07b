"""HTML and SVG built so that any string is text unless it is already markup."""

import base64
import html
from collections.abc import Iterable, Sequence

import numpy as np

from .pictures import encode


class Markup(str):
    """Text that is safe to put in a page as it is."""


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. Lists of children are flattened; ``class_`` and ``text_anchor`` become attribute names."""

    def content(child: object) -> str:
        if isinstance(child, list):
            return ''.join(map(content, child))
        return child if isinstance(child, Markup) else html.escape(str(child))

    def value(item: object) -> str:
        return f'{item:.1f}' if isinstance(item, (float, np.floating)) else html.escape(str(item))

    opening = ''.join(f' {key.rstrip("_").replace("_", "-")}="{value(item)}"' for key, item in attributes.items())
    closing = '' if name in ('img', 'meta') else f'{content(list(children))}</{name}>'
    return Markup(f'<{name}{opening}>{closing}')


def table(header: Sequence[object], rows: Iterable[Sequence[object]], **attributes: object) -> Markup:
    body = [tag('tr', tag('th', row[0], scope='row'), [tag('td', cell) for cell in row[1:]]) for row in rows]
    return tag(
        'div', tag('table', tag('tr', [tag('th', cell) for cell in header]), body, **attributes), class_='scroll'
    )


def picture(pixels: np.ndarray, description: str, photo: bool = False) -> Markup:
    kind = 'jpeg' if photo else 'png'
    return tag(
        'img', src=f'data:image/{kind};base64,{base64.b64encode(encode(pixels, f".{kind}")).decode()}', alt=description
    )


def css_colour(rgb: Sequence[int]) -> str:
    return '#{:02x}{:02x}{:02x}'.format(*map(int, rgb))


def percent(value: float | None) -> str:
    return '–' if value is None else f'{value:.1%}'
