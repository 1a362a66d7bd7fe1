from optional import collecting_with

pytest_pycollect_makemodule = collecting_with("linopy")
