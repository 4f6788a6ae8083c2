"""`fit`, `mle` and `Fit`, with its inference, summaries and saving."""
