"""A result to look at: a picture, and a web page around it."""
