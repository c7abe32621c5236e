"""The profiles of a feeder's own elements: from a table or from the network, checked, and laid on a timeline."""
