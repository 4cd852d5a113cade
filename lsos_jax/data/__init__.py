"""Data: feature matrices, data sets, files, and rows spread over devices."""
