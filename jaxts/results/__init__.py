"""What results are built on: the state of a fit, records, text and HTML, and reports of failure."""
