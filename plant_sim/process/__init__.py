"""What is simulated behind the instruments: the model's equations, a Python class or an FMU."""
