"""What the model says about a steady state: poles, zeros, interaction, decouplers and advice."""
