"""Objectives, and the view of them that the parts of a solver work with."""
