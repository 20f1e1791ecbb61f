"""What a model is: its coefficients, its checks and where it comes from."""
