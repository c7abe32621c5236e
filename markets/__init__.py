"""Devices, participants, settlement and the market mechanisms."""
