"""`rph.solve`: the choice of a method, and the race among them."""
