import sys

from pino_cli.main import main

sys.exit(main())
