"""Reading and writing files: fields, case files and results."""
