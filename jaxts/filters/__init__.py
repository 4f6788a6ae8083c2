"""The definitions: lag polynomials, and a plain `lax.scan` for each likelihood."""
