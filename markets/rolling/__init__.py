"""A rolling horizon: clear on forecasts, carry out the first interval against what happens, and go on."""
