"""Estimates of the Hessian, and the Newton system that they precondition."""
