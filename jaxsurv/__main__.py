"""`python -m jaxsurv` is the `jaxsurv` command."""

from jaxsurv.cli import main

main()
