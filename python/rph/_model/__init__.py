"""What the user describes, and the arrays that it compiles to."""
