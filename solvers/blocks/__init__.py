"""Proofs block by block: a claim is divided into claims that have fewer variables."""
