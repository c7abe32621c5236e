"""A PyPSA network as a feeder: opened in `files`, sorted out by `inventory`, and converted in `reading`."""
