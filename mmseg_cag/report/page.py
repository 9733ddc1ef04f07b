"""The report: one file, with no script and no link to anything outside it."""

import base64
from functools import cache

import jinja2

from ..formats.annotations import is_background
from ..storage.files import FORMAT, write_bytes
from ..storage.work_dir import WorkDir
from . import overview, pictures
from .health import assess
from .record import RunRecord, read_run


def write_report(files: WorkDir) -> None:
    write_bytes(files.report, render(read_run(files)).encode(errors='replace'), durable=False)


def render(run: RunRecord) -> str:
    clear = [index for index, name in enumerate(run.classes) if is_background(name)]
    return _template().render(run=run, health=assess(run), clear=clear)


def _data_url(content: bytes, kind: str) -> str:
    return f'data:image/{kind};base64,{base64.b64encode(content).decode()}'


@cache
def _template() -> jinja2.Template:
    from . import details  # here, so that only a command that writes a report imports matplotlib

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {'overview': overview, 'details': details, 'pictures': pictures, 'format': FORMAT}
    environment.filters |= {
        'jpeg': lambda pixels: _data_url(pictures.encode(pixels, '.jpeg'), 'jpeg'),
        'png': lambda pixels: _data_url(pictures.encode(pixels, '.png'), 'png'),
        'svg': lambda chart: _data_url(chart, 'svg+xml'),
        'number': lambda value, spec: '–' if value is None else format(value, spec),
    }
    return environment.get_template('report.html')
