"""What holidays and known regressors do to each series, so that any model can be fitted without them."""
