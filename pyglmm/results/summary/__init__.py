"""Tables that describe a posterior's draws, and the doubts that they raise."""
