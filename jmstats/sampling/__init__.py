"""Sample the posterior of the parameters, with the random effects integrated out."""
