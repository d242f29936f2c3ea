"""The regression whitener of Barratt and Boyd."""
