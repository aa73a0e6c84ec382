"""`python -m jaxmatfun` checks the installed package on JAX's default device."""

import sys

from jaxmatfun._self_check.command import main

sys.exit(main())
