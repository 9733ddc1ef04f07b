"""One entry point with several measurements behind it."""

import argparse
import importlib
import sys
from collections.abc import Mapping


def dispatch(description: str | None, modules: Mapping[str, str]) -> None:
    """The first word picks a module of this package, whose ``main`` adds its own flags."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument('what', choices=modules)
    what = parser.parse_args(sys.argv[1:2]).what
    module = importlib.import_module(f'{__package__}.{modules[what]}')
    module.main(argparse.ArgumentParser(f'{parser.prog} {what}', description=module.__doc__), sys.argv[2:])
