"""The variational Wishart and inverse Wishart processes of Heaukulani and van der Wilk."""
