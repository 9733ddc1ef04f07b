"""mmseg's own test.py, with all its flags, and with user errors shown as one message."""

import sys

from mmseg_cag.cli import main

if __name__ == '__main__':
    sys.exit(main(['test', *sys.argv[1:]]))
