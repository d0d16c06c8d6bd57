"""Foreign formats, translated into model text and a plain table: SBML and PEtab."""
