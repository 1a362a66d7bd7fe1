"""Solving one flat program with HiGHS or Clarabel, and checking what they say."""

from rph._direct.solve import Answer, solve_program
from rph._direct.watch import Watch

__all__ = ["Answer", "Watch", "solve_program"]
