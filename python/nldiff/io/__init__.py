"""Reading and writing files. Arrays go in and come out; nothing here knows of models."""
