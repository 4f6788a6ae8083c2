"""Series that have parameters in common: each one's marginal likelihood, and their maximum."""
