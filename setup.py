"""Ships the configs, tools and model index inside the package, where mim looks. All else is in pyproject.toml."""

import shutil
from pathlib import Path

from setuptools import find_packages, setup
from setuptools.command.build_py import build_py


class BuildWithConfigs(build_py):
    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            package = Path(self.build_lib, 'mmseg_cag')
            # mim looks for a config in the whole package, and refuses one that it finds twice.
            for folder in ('configs', '.mim/tools'):
                shutil.rmtree(package / folder, ignore_errors=True)
                shutil.copytree(Path(folder).name, package / folder, ignore=shutil.ignore_patterns('__pycache__'))
            shutil.copy('model-index.yml', package / '.mim')


setup(
    packages=find_packages(include=['mmseg_cag*']),
    package_data={'mmseg_cag.answers': ['page/*'], 'mmseg_cag.report': ['templates/*']},
    cmdclass={'build_py': BuildWithConfigs},
)
