"""Reading users' files into typed objects, and the bundled feeders, profiles and cases."""
