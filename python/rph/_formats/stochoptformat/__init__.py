"""StochOptFormat: a policy graph whose subproblems are in MathOptFormat."""
