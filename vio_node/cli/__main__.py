import sys

from vio_node.cli.main import main

sys.exit(main())
