"""Tables, figures and the page, all drawn from a run's saved tables."""
