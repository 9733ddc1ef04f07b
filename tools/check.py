"""``mmseg-cag check``, as a script that a launcher can start."""

import sys

from mmseg_cag.cli import main

if __name__ == '__main__':
    sys.exit(main(['check', *sys.argv[1:]]))
