"""Plants that are given in Python. Each becomes the text of a system file, and that text is what is proved."""
