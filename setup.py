"""Ships the top-level configs inside the package. All else is in pyproject.toml."""

import shutil
from pathlib import Path

from setuptools import find_packages, setup
from setuptools.command.build_py import build_py


class BuildWithConfigs(build_py):
    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            destination = Path(self.build_lib, 'mmseg_cag', 'configs')
            shutil.rmtree(destination, ignore_errors=True)
            shutil.copytree('configs', destination, ignore=shutil.ignore_patterns('__pycache__'))


setup(packages=find_packages(include=['mmseg_cag*']), cmdclass={'build_py': BuildWithConfigs})
