"""Imports point one way, and the paper's folder can be read by itself."""

import ast
import importlib
import importlib.util

import pytest
from helpers import ROOT

# From the top down, as in docs/contributing.md.
LAYERS = 'cli api planning answers report methods engine parts datasets models inference formats networks'.split()
LAYERS += 'storage compat equations'.split()


def imported_by(folder):
    """Each (file, module of this package that it imports)."""
    for path in sorted((ROOT / 'mmseg_cag' / folder).rglob('*.py')):
        package = '.'.join(path.relative_to(ROOT).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = importlib.util.resolve_name('.' * node.level + (node.module or ''), package)
                yield from ((path.name, f'{module}.{name.name}'.removeprefix('mmseg_cag.')) for name in node.names)


@pytest.mark.parametrize('folder', LAYERS)
def test_a_folder_imports_nothing_from_those_above_it(folder):
    above = LAYERS[: LAYERS.index(folder)]
    assert [found for found in imported_by(folder) if found[1].split('.')[0] in above] == []


def test_the_papers_method_knows_no_other():
    modules = [module for _, module in imported_by('methods/cag')]
    assert 'models.segmentor.UDASegmentor' in modules
    others = ('networks', 'models.correction', 'engine.running.cached_features', 'methods')
    assert [module for module in modules if module.startswith(others) and not module.startswith('methods.cag')] == []


@pytest.mark.parametrize('name', ['datasets', 'engine', 'equations', 'methods', 'models', 'networks', 'parts'])
def test_every_public_name_can_be_imported(name):
    package = importlib.import_module(f'mmseg_cag.{name}')
    assert [public for public in package.__all__ if not hasattr(package, public)] == []
