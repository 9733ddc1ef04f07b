"""The ``mmseg-cag`` command. Each subcommand's module is imported only when it runs, so ``env`` needs no mmseg."""

import argparse
import importlib
import io
import sys
from collections.abc import Sequence
from pathlib import Path

from ..errors import CAGError
from ..version import __version__

_STOCK = ('train', 'test')


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog='mmseg-cag', description='Domain adaptation for MMSegmentation.')
    parser.add_argument('--version', action='version', version=__version__)
    commands = parser.add_subparsers(dest='command', required=True, metavar='COMMAND')

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    demo = command('demo', 'run every phase on generated street scenes')
    demo.add_argument('--work-dir', type=Path, help='default: a new folder under work_dirs')
    demo.add_argument('--seed', type=int, default=0)

    init = command('init', 'write a config for your own folders')
    for name in ('source-images', 'source-labels', 'target-images', 'val-images', 'val-labels'):
        init.add_argument(f'--{name}', type=Path, required=not name.startswith('val'), metavar='DIR')
    init.add_argument(
        '--classes', nargs='+', required=True, help='a file, or entries such as: sky, road=1+2, car=0,0,142'
    )
    init.add_argument('--ignore', nargs='+', default=[], metavar='VALUE', help='ids or colours of no class')
    init.add_argument('--val-classes', nargs='+', help='as --classes, if validation labels use other values')
    init.add_argument('--val-ignore', nargs='+', metavar='VALUE', help='as --ignore, for validation labels')
    init.add_argument('--label-channel', type=int, choices=range(3), help='the channel with the id; 0 is red')
    init.add_argument('--label-suffix', help='what label names add to image names; default: inferred')
    init.add_argument('--device', choices=('cpu', 'cuda'), help='what to size the run for; default: this machine')
    init.add_argument('--out', '-o', type=Path, default=Path('adapt.py'), help='default: adapt.py')
    init.add_argument('--force', action='store_true', help='write over an existing config')

    check = command('check', "read all of a config's data, and list every bad file")
    check.add_argument('config', type=Path)
    check.add_argument('--json', action='store_true', help='print the findings as JSON')
    check.add_argument('--cfg-options', nargs='+', default=[], metavar='KEY=VALUE')

    for name in _STOCK:
        command(name, f"run mmseg's {name}.py, with its own flags")
    tool = command('tool', "run any of mmseg's tools, such as get_flops, with its own flags")
    tool.add_argument('name')

    predict = command('predict', 'segment a file or folder with the model in a work dir')
    predict.add_argument('work_dir', type=Path)
    predict.add_argument('images', type=Path)
    predict.add_argument('--out', '-o', type=Path, help='default: WORK_DIR/predictions')
    predict.add_argument('--phase', help='default: the last finished one')

    command('report', "rebuild a work dir's report.html").add_argument('work_dir', type=Path)

    export = command('export', 'write a plain EncoderDecoder config and checkpoint')
    export.add_argument('source', type=Path, metavar='WORK_DIR|CONFIG')
    export.add_argument('checkpoint', type=Path, nargs='?', help="default: the work dir's last finished phase")
    export.add_argument('--out', '-o', type=Path, required=True, metavar='DIR')

    convert = command('convert', "turn one of the authors' released checkpoints into ours")
    convert.add_argument('released', type=Path)
    convert.add_argument('out', type=Path)

    command('env', 'print the versions, and any known bad combination')
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors='backslashreplace')  # a name that the terminal cannot show is no fault
    try:
        stock = words[1:] if words[:1] == ['tool'] else words if words[:1] and words[0] in _STOCK else []
        if stock and not stock[0].startswith('-'):
            from .stock import run_tool

            run_tool(stock[0], stock[1:])
            return 0
        args = build_parser().parse_args(words)
        return importlib.import_module(f'{__name__}.{args.command}').run(args) or 0
    except CAGError as error:
        print(f'error: {error}', file=sys.stderr)
        return 1
    except OSError as error:
        resumable = ' Training can go on with --resume.' if words[0] == 'train' else ''
        print(f'error: {error}.{resumable}', file=sys.stderr)
        return 1
