"""Decoders and encoders of still pictures, with one module for each family of formats."""
