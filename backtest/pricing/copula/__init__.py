"""The one-factor copula: prices, risks and implied correlations."""
