"""SBML Levels 2 and 3, read by libSBML."""
