"""Writing a problem as MPS or SMPS files. docs/reference/smps.md describes them."""
