"""The judge: AC power flow that shares no model with the optimiser."""
