"""The one description of the loop: a plant, a controller and a timing. It holds no V.

The proofs, the simulations, the training and the export all take the loop from here.
"""
