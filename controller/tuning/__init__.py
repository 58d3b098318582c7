"""Settings for each law from the model, and the margins that they leave."""
