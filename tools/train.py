"""mmseg's own train.py, with all its flags, and with user errors shown as one message."""

import sys

from mmseg_cag.cli import main

if __name__ == '__main__':
    sys.exit(main(['train', *sys.argv[1:]]))
