"""The estimators, with their starts and continuation. Each returns an Estimate."""
