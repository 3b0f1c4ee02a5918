"""The kernels beside NumPy and every installed peer, in one run. Takes the flags of `statstoch bench`."""

import sys

from statstoch.cli import main

sys.exit(main(["bench", "--full", *sys.argv[1:]]))
