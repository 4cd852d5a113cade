"""`python -m lsos_jax`, the same as the `lsos-jax` command."""

import sys

from lsos_jax.cli import main

sys.exit(main())
