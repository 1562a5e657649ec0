"""What a result file holds, and how it is read. `store` writes it."""

from .reader import ResultFile, StoredField, is_result, read_last_field, result_grid
from .schema import AXES, CHECKPOINT_LENGTH, result_contents, result_layout

__all__ = [
    "AXES",
    "CHECKPOINT_LENGTH",
    "ResultFile",
    "StoredField",
    "is_result",
    "read_last_field",
    "result_contents",
    "result_grid",
    "result_layout",
]
