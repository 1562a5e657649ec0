"""What the tests with Hypothesis share."""

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

# These are all that UTF-8 encodes, as by default. Hypothesis takes seconds to find that by trial.
CHARACTERS = st.characters(exclude_categories=["Cs"])


def examples(count):
    """The same ones in each run, however long a busy machine takes over them."""
    return settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        suppress_health_check=[HealthCheck.too_slow],
    )
