"""The calls on one subproblem: convex, nonconvex, mixed-integer, or a user's own."""
