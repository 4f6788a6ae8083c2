"""Users' arrays and frames to checked panels, and labels back."""
