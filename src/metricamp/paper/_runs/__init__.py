"""Trials: run in parallel, stored as they finish, and the same for equal seeds."""
