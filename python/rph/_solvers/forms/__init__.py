"""Other forms of a problem that several methods solve: centred, or with decisions fixed."""
