"""The search for the maximum, its implicit derivative, and covariances."""
