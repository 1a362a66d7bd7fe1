"""Several methods take turns on one problem, until one of them has proved its answer."""
