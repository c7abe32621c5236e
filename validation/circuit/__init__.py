"""From a pandapower network to the circuit that the engines solve."""
