import sys

from kaldiadapt.cli.main import main

sys.exit(main())
