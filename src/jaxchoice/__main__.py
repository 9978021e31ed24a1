import sys

from jaxchoice.cli import main

sys.exit(main())
