"""The combination of series that its own past predicts best, after Geebelen and others."""
