"""What SDDP returns: a policy, its file, and its simulations."""
