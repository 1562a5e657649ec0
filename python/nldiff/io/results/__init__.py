"""Result files: their content, their layout in bytes, and writing them safely."""
