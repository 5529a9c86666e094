"""The antenna as built or simulated: its multiport model, angles and switches."""
