"""The alphabet of random text."""

from hypothesis import strategies as st

# These are all that UTF-8 encodes, as by default. Hypothesis takes seconds to find that by trial.
CHARACTERS = st.characters(exclude_categories=["Cs"])
