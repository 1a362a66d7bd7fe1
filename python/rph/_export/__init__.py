"""Writing a problem as MPS or SMPS files. docs/export.md describes them."""
