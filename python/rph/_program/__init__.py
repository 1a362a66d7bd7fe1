"""A problem as arrays, and what transforms them: scaling, CVaR and the extensive form."""
