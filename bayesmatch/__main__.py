"""``python -m bayesmatch`` is the ``bayesmatch`` command."""

import sys

from bayesmatch.cli import main

if __name__ == "__main__":
    sys.exit(main())
