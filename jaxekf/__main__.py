import sys

from jaxekf.cli.main import main

sys.exit(main())
