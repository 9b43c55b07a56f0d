"""Designs for a plant with equations. The methods work on its derived model, and this puts them in its coordinates."""
