"""Evidence on the data and the fit, and the warnings that are worked out from it afterwards."""
