"""From a table and a formula to a `Design`: read, parse, code, check and pad."""
