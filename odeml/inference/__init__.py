"""What a solution says, and whether to believe it: error bars, identifiability, the verdict, predictions."""
