"""OpenDSS models, which are scripts, read without running anything but what builds their circuit."""
