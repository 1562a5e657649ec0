"""Finds the state that a run settles on. `search` has the plan."""
