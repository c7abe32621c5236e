"""What both physics read from a balanced pandapower network."""
