"""Factor models, for hundreds to thousands of assets."""
