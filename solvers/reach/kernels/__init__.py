"""The arithmetic of forms. Sizes are arguments, so each kernel is compiled once for all problems."""
