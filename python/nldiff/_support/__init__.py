"""What the rest of the package stands on: checks, limits, the native module and the system."""
