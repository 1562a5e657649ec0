"""Case files: whole problems written as data, and the expressions in them."""
