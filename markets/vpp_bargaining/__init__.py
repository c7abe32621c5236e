"""Virtual power plants that trade with each other and bargain over the gain."""
