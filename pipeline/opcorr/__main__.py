import sys

from opcorr.cli import main

sys.exit(main())
