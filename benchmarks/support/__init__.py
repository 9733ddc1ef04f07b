"""What accuracy.py, speed.py and robustness.py are made of."""
