"""`python -m napari_nlmsb.cli`."""

import sys

from napari_nlmsb.cli import main

if __name__ == "__main__":
    sys.exit(main())
