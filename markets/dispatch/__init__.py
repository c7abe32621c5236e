"""Optimal power flow: the cheapest operation of all devices, chosen centrally, with a price at every bus."""
