"""Decoders report through `logging`, which would print their every doubt on the terminal."""

import contextlib
import logging
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def captured_log(name: str) -> Iterator[list[str]]:
    """The messages that this thread sends to a logger within the block. They go no further."""
    thread = threading.get_ident()
    messages: list[str] = []

    def passes(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            messages.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger(name)
    logger.addFilter(passes)
    try:
        yield messages
    finally:
        logger.removeFilter(passes)
