"""Problems in files: StochOptFormat, MSPFormat, and the way in for SMPS."""
