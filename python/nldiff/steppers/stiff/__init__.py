"""Methods for stiff systems, and the choice among them."""
