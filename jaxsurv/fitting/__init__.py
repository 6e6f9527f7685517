"""What every family is built on: the public `Fit`, and the `Job` that makes one."""
