"""What release 0.1.0 promised, which every later release keeps.

`data/` is frozen. `record.py` wrote it with that release, and shows how each file came about.
"""
