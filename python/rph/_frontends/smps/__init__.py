"""The SMPS reader: three text files in, a tree and one family of arrays out."""
